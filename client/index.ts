/// <reference types="node" preserve="true" />

export { FairleadError } from "../lib/errors.ts";
export { type Client, type ClientOptions, connect } from "./client.ts";
export type { BroadcastOptions, MessageOptions, SendOptions, Target } from "./envelope.ts";
export { DeliveryError, type FailureCause, PermanentError, RemoteError, RetryableError } from "./errors.ts";
export type { Handler, HandlerOptions } from "./handler.ts";
export { idempotent } from "./idempotent.ts";
export type { Subscription } from "./inbox.ts";
export type { Message, Notice } from "./message.ts";
export type { RequestOptions } from "./request.ts";
export { type Saga, type SagaResult, type SagaStep, type SagaStore, type StepContext, saga } from "./saga.ts";
export { bytes, json, protobuf, type Serializer, text } from "./serializers.ts";
export type { Store } from "./store.ts";
export type { IncomingStream, StreamHandler, StreamOptions } from "./streams/streams.ts";
export { amqp } from "./transports/amqp.ts";
export { grpc } from "./transports/grpc.ts";
export { MemoryMesh } from "./transports/memory.ts";
export type { Receipt, Transport } from "./transports/transport.ts";
