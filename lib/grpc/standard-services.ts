import { type DescFile, type DescService, type MessageInitShape, toBinary } from "@bufbuild/protobuf";
import { nestedTypes } from "@bufbuild/protobuf/reflect";
import { FileDescriptorProtoSchema } from "@bufbuild/protobuf/wkt";
import { file_google_rpc_status } from "../../gen/google/rpc/status_pb.ts";
import { Health, HealthCheckResponse_ServingStatus as Serving } from "../../gen/grpc/health/v1/health_pb.ts";
import {
  ServerReflection,
  type ServerReflectionRequest,
  type ServerReflectionResponseSchema,
} from "../../gen/grpc/reflection/v1/reflection_pb.ts";
import { ServerReflection as AlphaReflection } from "../../gen/grpc/reflection/v1alpha/reflection_pb.ts";
import { sleep } from "../clock.ts";
import { Code, FairleadError, quote } from "../errors.ts";
import { type Implementation, implement } from "./handlers.ts";

/** gRPC health and reflection for a server of `services`. Reflection comes under both of its published names. */
export function standardServices(services: DescService[], ready: () => boolean): Implementation[] {
  const listed = [...services, Health, ServerReflection];
  const files = new Set([...listed.map(({ file }) => file), file_google_rpc_status].flatMap(withImports));
  async function* serverReflectionInfo(
    requests: AsyncIterable<ServerReflectionRequest>,
  ): AsyncIterable<ReflectionResponse> {
    for await (const request of requests) {
      yield {
        validHost: request.host,
        originalRequest: request,
        messageResponse: reflect(request, listed, [...files]),
      };
    }
  }
  return [
    health(listed, ready),
    implement(ServerReflection, { serverReflectionInfo }),
    implement(AlphaReflection, { serverReflectionInfo }),
  ];
}

function health(services: DescService[], ready: () => boolean): Implementation {
  const statusOf = (name: string): Serving => {
    if (name !== "" && !services.some(({ typeName }) => typeName === name)) return Serving.SERVICE_UNKNOWN;
    return ready() ? Serving.SERVING : Serving.NOT_SERVING;
  };
  return implement(Health, {
    check({ service }) {
      const status = statusOf(service);
      if (status === Serving.SERVICE_UNKNOWN) throw new FairleadError("NOT_FOUND", `no service ${quote(service)} here`);
      return { status };
    },
    async *watch({ service }, { signal }) {
      for (let last: Serving | undefined; !signal.aborted; await sleep(250, signal)) {
        if (statusOf(service) === last) continue;
        last = statusOf(service);
        yield { status: last };
      }
    },
  });
}

type ReflectionResponse = MessageInitShape<typeof ServerReflectionResponseSchema>;

function reflect(
  { messageRequest: asked }: ServerReflectionRequest,
  services: DescService[],
  files: DescFile[],
): ReflectionResponse["messageResponse"] {
  if (asked.case === "listServices") {
    return { case: "listServicesResponse", value: { service: services.map(({ typeName }) => ({ name: typeName })) } };
  }
  if (asked.case === "allExtensionNumbersOfType") {
    return { case: "allExtensionNumbersResponse", value: { baseTypeName: asked.value } };
  }
  const file = files.find((each) =>
    asked.case === "fileByFilename" ? each.proto.name === asked.value : symbolsOf(each).includes(asked.value ?? ""),
  );
  if (file === undefined)
    return { case: "errorResponse", value: { errorCode: Code.NOT_FOUND, errorMessage: "no such file or symbol" } };
  const fileDescriptorProto = [...new Set(withImports(file))].map(({ proto }) =>
    toBinary(FileDescriptorProtoSchema, proto),
  );
  return { case: "fileDescriptorResponse", value: { fileDescriptorProto } };
}

function withImports(file: DescFile): DescFile[] {
  return [file, ...file.dependencies.flatMap(withImports)];
}

function symbolsOf(file: DescFile): string[] {
  const methods = file.services.flatMap(({ typeName, methods }) => methods.map(({ name }) => `${typeName}.${name}`));
  return [...[...nestedTypes(file)].map(({ typeName }) => typeName), ...methods];
}
