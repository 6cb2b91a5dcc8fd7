# Prometheus alert rules. Add this file to `rule_files`; they assume that the scrape job is called crashcase.
groups:
  - name: crashcase
    rules:
      - alert: CrashcaseDown
        expr: up{job="crashcase"} == 0 or crashcase_database_up == 0
        for: 5m
        annotations:
          summary: crashcase or its Postgres does not answer, so webhooks are being lost.
      - alert: CrashcasePollsStopped
        expr: >-
          time() - max by (installation) (crashcase_last_good_poll_timestamp_seconds)
          > 3 * max by (installation) (crashcase_poll_interval_seconds) + 600
        for: 5m
        annotations:
          summary: No poll of installation {{ $labels.installation }} has succeeded lately. `crashcase doctor` says why.
      - alert: CrashcaseDeliveriesStopped
        expr: time() - max by (installation) (crashcase_last_delivery_timestamp_seconds) > 7 * 86400
        annotations:
          summary: Installation {{ $labels.installation }} has had no webhook for a week.
      - alert: CrashcaseWebhooksRefused
        expr: sum by (outcome) (increase(crashcase_webhooks_total{outcome=~"bad_signature|unavailable"}[30m])) > 5
        annotations:
          summary: Webhooks are answered with {{ $labels.outcome }}.
      - alert: CrashcaseNoWorker
        expr: max(crashcase_jobs{state="due"}) > 0 and max(crashcase_jobs{state="leased"}) == 0
        for: 15m
        annotations:
          summary: Jobs are due, and no worker takes them.
      - alert: CrashcaseJobsFailing
        expr: sum by (kind) (increase(crashcase_attempts_total{outcome="failed"}[1h])) > 3
        annotations:
          summary: Jobs of the kind {{ $labels.kind }} fail for good. `crashcase runs --status failed` and the log say why.
      - alert: CrashcaseCapped
        expr: max(crashcase_jobs{state="capped"}) > 0
        for: 26h
        annotations:
          summary: Crashes have waited for the daily cap for more than a day.
