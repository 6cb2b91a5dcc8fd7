"""Plays production for the demo: makes the shop crash, and prints the event that sentry-sdk would send."""

import json
import sys
from importlib import import_module

import sentry_sdk
from sentry_sdk.envelope import Envelope
from sentry_sdk.transport import Transport
from shop.catalog import Base, Product, Session, engine
from shop.shipping import quote


class PrintingTransport(Transport):
    def capture_envelope(self, envelope: Envelope) -> None:
        if event := envelope.get_event():
            print(json.dumps(event, default=str))


release, *recorder_keys = sys.argv[1:]
recorders = [import_module("crashcase_recorder").CrashcaseIntegration(public_key=key) for key in recorder_keys]
sentry_sdk.init(dsn="http://demo@127.0.0.1/1", release=release, transport=PrintingTransport, integrations=recorders)
Base.metadata.create_all(engine)
with Session.begin() as session:
    session.add(Product(sku="GIFT-CARD-25"))
quote("GIFT-CARD-25", 2, "ines.okafor@customer-mail.org")
