// The yardstick for unary Publish: grpc-js answering the same call with nothing, without reading it.
import { Server, ServerCredentials, type sendUnaryData } from "@grpc/grpc-js";
import { RouterService } from "../../gen/fairlead/v1/router_pb.ts";
import { NO_BYTES } from "../../lib/bytes.ts";
import { passThrough, pathOf } from "../../lib/grpc/codec.ts";

const server = new Server({ "grpc.enable_channelz": 0 });
const answer = (_call: unknown, respond: sendUnaryData<Buffer>): void => respond(null, NO_BYTES);
server.register(pathOf(RouterService.method.publish), answer, passThrough, passThrough, "unary");
server.bindAsync("127.0.0.1:0", ServerCredentials.createInsecure(), (error, port) => {
  if (error) throw error;
  process.send?.(port);
});
process.on("disconnect", () => process.exit());
