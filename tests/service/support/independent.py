"""Arguments: the folder of schemas, a public key, and the files to check."""

import hashlib
import json
import sys
from pathlib import Path

import jsonschema
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat, load_pem_public_key
from securesystemslib.dsse import Envelope
from securesystemslib.signer import SSlibKey

schemas, pem, *files = map(Path, sys.argv[1:])
public = load_pem_public_key(pem.read_bytes())
key_id = hashlib.sha256(public.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)).hexdigest()
key = SSlibKey(key_id, "ed25519", "ed25519", {"public": public.public_bytes(Encoding.Raw, PublicFormat.Raw).hex()})

for file in files:
    content, name = json.loads(file.read_text()), "verdict.v1"
    if "payload" in content:
        envelope = Envelope.from_dict(content)
        envelope.verify([key], 1)
        statement = json.loads(envelope.payload)
        content, name = statement["predicate"], ".".join(statement["predicateType"].split(":")[2:])
    jsonschema.validate(content, json.loads((schemas / f"{name}.json").read_text()))
