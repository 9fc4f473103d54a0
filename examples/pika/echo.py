"""An AMQP adapter that answers every request with its body in capitals.

It knows Drex's names and headers, and nothing of Fairlead. Register it with
{"Name": "echo", "Direct": {"Enable": true}}, then run:

    python3 echo.py amqp://user:password@127.0.0.1:5672
"""

import sys

import pika

NAME = "echo"
PORTAL = "e.cc.drex.portal"
INBOX = f"q.cc.drex.inbox.direct.adapter.{NAME}"


def reply_headers(request):
    """The request's source and target, swapped."""
    headers = {"x.abs.scope": "RESPONSE"}
    for key in ("site.{}.type", "site.{}.id", "app.{}.name"):
        source, target = "x.abs." + key.format("src"), "x.abs." + key.format("trg")
        headers[source], headers[target] = request.get(target), request.get(source)
    return headers


def answer(channel, delivery, properties, body):
    if properties.headers.get("x.abs.scope") != "REQUEST":
        # It goes to the ledger as REJECTED, and its sender gets a notice if it asked for one.
        channel.basic_reject(delivery.delivery_tag, requeue=False)
        return
    reply = pika.BasicProperties(
        headers=reply_headers(properties.headers),
        correlation_id=properties.correlation_id,
        delivery_mode=2,
    )
    # The reply is confirmed before the request is acknowledged, so a crash repeats it and never loses it.
    channel.basic_publish(PORTAL, "", body.upper(), reply, mandatory=True)
    channel.basic_ack(delivery.delivery_tag)


def main(url):
    with pika.BlockingConnection(pika.URLParameters(url)) as connection:
        channel = connection.channel()
        channel.confirm_delivery()
        channel.basic_qos(prefetch_count=50)
        channel.basic_consume(INBOX, answer)
        channel.start_consuming()


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("usage: echo.py AMQP_URL")
    main(sys.argv[1])
