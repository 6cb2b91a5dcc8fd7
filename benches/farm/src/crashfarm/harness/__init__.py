"""The part that runs inside a project's own environment, which has pytest, sentry-sdk and none of the farm's packages."""
