"""Sends one message, receives it, and settles it, with nothing but grpcio.

    sh generate.sh && python3 client.py --at 127.0.0.1:7400 --from sender --to central/receiver "Hello"

The target is on the site itself, so that one program shows both ends. Where the site asks for TLS and tokens, set
FAIRLEAD_CA to its ca.crt and FAIRLEAD_TOKEN to a token that may act as both adapters.
"""

import argparse
import os
import sys
import uuid
from pathlib import Path

import grpc

sys.path.insert(0, str(Path(__file__).parent / "gen"))

from fairlead.v1 import message_pb2, router_pb2, router_pb2_grpc  # noqa: E402

TIMEOUT_SECONDS = 30


def connect(address: str) -> grpc.Channel:
    options = [
        # The default of 4 MiB is less than the largest message.
        ("grpc.max_receive_message_length", 64 * 1024 * 1024),
        ("grpc.enable_http_proxy", 0),
    ]
    ca, token = os.environ.get("FAIRLEAD_CA"), os.environ.get("FAIRLEAD_TOKEN")
    if not ca:
        return grpc.insecure_channel(address, options)
    credentials = grpc.ssl_channel_credentials(Path(ca).read_bytes())
    if token:
        credentials = grpc.composite_channel_credentials(credentials, grpc.access_token_call_credentials(token))
    return grpc.secure_channel(address, credentials, options)


def send(router: router_pb2_grpc.RouterServiceStub, sender: str, target: message_pb2.Address, text: str) -> str:
    message = message_pb2.Message(
        source=message_pb2.Address(adapter=sender),
        target=target,
        body=text.encode(),
        content_type="text/plain",
        # With a key, sending the same message again after a timeout stores nothing new.
        idempotency_key=str(uuid.uuid4()),
    )
    return router.Publish(router_pb2.PublishRequest(message=message), timeout=TIMEOUT_SECONDS).id


def receive_one(router: router_pb2_grpc.RouterServiceStub, adapter: str) -> None:
    # A real consumer leaves out the limit and the timeout, and opens the stream again when it breaks.
    stream = router.Receive(router_pb2.ReceiveRequest(adapter=adapter, limit=1), timeout=TIMEOUT_SECONDS)
    try:
        for response in stream:
            for delivery in response.deliveries:
                message = delivery.message
                text = message.body.decode(errors="replace")
                print(f"received {message.id} from {message.source.site}/{message.source.adapter}: {text}")
                # Settle before the stream ends: what is unsettled then goes back to the inbox.
                done = router_pb2.Settlement(tags=[delivery.tag], outcome=router_pb2.OUTCOME_ACK)
                request = router_pb2.SettleRequest(consumer_id=response.consumer_id, settlements=[done])
                lapsed = router.Settle(request, timeout=TIMEOUT_SECONDS).unknown_tags
                print(f"{'too late to settle' if lapsed else 'settled'} {message.id}")
                return
    finally:
        stream.cancel()


def main() -> None:
    parser = argparse.ArgumentParser(description="Sends one message, receives it, and settles it.")
    parser.add_argument("--at", default="127.0.0.1:7400", help="the site's Router")
    parser.add_argument("--from", dest="sender", required=True, metavar="NAME")
    parser.add_argument("--to", required=True, metavar="SITE/NAME")
    parser.add_argument("text")
    args = parser.parse_args()
    site, _, adapter = args.to.rpartition("/")

    with connect(args.at) as channel:
        router = router_pb2_grpc.RouterServiceStub(channel)
        try:
            print("sent", send(router, args.sender, message_pb2.Address(site=site, adapter=adapter), args.text))
            receive_one(router, adapter)
        except grpc.RpcError as error:
            sys.exit(f"{error.code().name}: {error.details()}")


if __name__ == "__main__":
    main()
