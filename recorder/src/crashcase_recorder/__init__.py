"""Sends crashcase what an event lacks: `sentry_sdk.init(integrations=[CrashcaseIntegration(public_key="…")])`."""

from ._integration import CrashcaseIntegration

__all__ = ["CrashcaseIntegration"]
