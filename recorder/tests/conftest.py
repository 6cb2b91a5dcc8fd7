import json
import zlib

import pytest
import sentry_sdk
from crashcase_recorder import CrashcaseIntegration
from nacl.public import PrivateKey, SealedBox
from sentry_sdk.transport import Transport

KEY = PrivateKey.generate()
PUBLIC_KEY = "ccrk_" + bytes(KEY.public_key).hex()


class Sentry(Transport):
    def __init__(self):
        super().__init__()
        self.events = []

    def capture_event(self, event):
        self.events.append(event)

    def capture_envelope(self, envelope):
        if event := envelope.get_event():
            self.events.append(event)

    def start(self, key=PUBLIC_KEY):
        sentry_sdk.init("http://key@127.0.0.1/1", transport=self, integrations=[CrashcaseIntegration(public_key=key)])
        return self

    def crash(self, function, *arguments):
        try:
            function(*arguments)
        except Exception as error:
            sentry_sdk.capture_exception(error)
        return self.recording()

    def recording(self, event=None):
        contexts = (event or self.events[-1]).get("contexts", {})
        parts = [contexts[name] for name in sorted(contexts) if name.startswith("crashcase_")]
        text = "".join(part[name] for part in parts for name in sorted(part) if name != "type")
        sealed = bytes.fromhex(text.translate(str.maketrans("!#$%&()*+,;<>?^~", "0123456789abcdef")))
        return json.loads(zlib.decompress(SealedBox(KEY).decrypt(sealed))) if sealed else None


@pytest.fixture
def sentry():
    return Sentry().start()
