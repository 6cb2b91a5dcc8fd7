"""Plays production for the demo: makes the shop crash, and prints the event that sentry-sdk would send."""

import json
import sys

import sentry_sdk
from sentry_sdk.envelope import Envelope
from sentry_sdk.transport import Transport
from shop.catalog import Base, Product, Session, engine
from shop.shipping import quote


class PrintingTransport(Transport):
    def capture_envelope(self, envelope: Envelope) -> None:
        if event := envelope.get_event():
            print(json.dumps(event, default=str))


sentry_sdk.init(dsn="http://demo@127.0.0.1/1", release=sys.argv[1], transport=PrintingTransport)
Base.metadata.create_all(engine)
with Session.begin() as session:
    session.add(Product(sku="GIFT-CARD-25"))
quote("GIFT-CARD-25", 2, "ines.okafor@customer-mail.org")
