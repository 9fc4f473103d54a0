# Alert rules for Fairlead. Each has an entry under its name in docs/runbook.md.
groups:
  - name: fairlead
    rules:
      - alert: FairleadLinkDown
        expr: fairlead_link_up == 0 and fairlead_link_state_age_seconds > 6 * 3600
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.site }}: the link to {{ $labels.link }} has been down for over 6 hours"
          runbook: docs/runbook.md#fairleadlinkdown

      - alert: FairleadLinkRefused
        expr: fairlead_link_state{state="refused"}
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.site }}: the link to {{ $labels.link }} is being refused"
          runbook: docs/runbook.md#fairleadlinkrefused

      # One large message on a slow link is acknowledged only at its end, so busy wires buy a link three hours.
      - alert: FairleadBacklogStuck
        expr: |
          (
            min_over_time(fairlead_link_backlog_messages[30m]) > 0
            and fairlead_link_oldest_age_seconds > 30 * 60
            and fairlead_link_state_age_seconds > 30 * 60
            and increase(fairlead_link_sent_messages_total[30m]) == 0
            and (
              increase(fairlead_link_sent_bytes_total[30m]) < 100e3
              or (fairlead_link_oldest_age_seconds > 3 * 3600 and increase(fairlead_link_sent_messages_total[3h]) == 0)
            )
          ) and ignoring (state) fairlead_link_state{state="up"}
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.site }}: the link to {{ $labels.link }} is up and its backlog does not move"
          runbook: docs/runbook.md#fairleadbacklogstuck

      - alert: FairleadInboxStalled
        expr: fairlead_inbox_oldest_age_seconds{inbox!="feedback"} > 3600 and fairlead_inbox_consumers == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.site }}: nothing reads the {{ $labels.inbox }} inbox of {{ $labels.adapter }}"
          runbook: docs/runbook.md#fairleadinboxstalled

      - alert: FairleadLedgerGrowing
        expr: fairlead_ledger_entries > fairlead_ledger_entries offset 15m
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.site }}: messages keep failing as {{ $labels.cause }}"
          runbook: docs/runbook.md#fairleadledgergrowing

      # The breaker around the tier above is open whenever the link is down, which has its own alert.
      - alert: FairleadBreakerOpen
        expr: fairlead_breaker_open{breaker!~"upstream.*"} == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.site }}: the {{ $labels.process }} cannot use {{ $labels.breaker }}"
          runbook: docs/runbook.md#fairleadbreakeropen

      - alert: FairleadProcessDown
        expr: fairlead_process_up == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.site }}: the {{ $labels.process }} does not answer"
          runbook: docs/runbook.md#fairleadprocessdown

      - alert: FairleadScrapeFailing
        expr: up{job="fairlead"} == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "the Gateway at {{ $labels.instance }} cannot be scraped"
          runbook: docs/runbook.md#fairleadscrapefailing

      - alert: FairleadStoreFilling
        expr: fairlead_store_used_bytes / fairlead_store_quota_bytes > 0.7
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.site }}: the Router's store is at {{ $value | humanizePercentage }} of its quota"
          runbook: docs/runbook.md#fairleadstorefilling

      - alert: FairleadDiskFilling
        expr: fairlead_disk_free_bytes < 2^30 or predict_linear(fairlead_disk_free_bytes[6h], 24 * 3600) < 0
        for: 30m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.site }}: the disk has under 1 GiB free, or will be full within a day"
          runbook: docs/runbook.md#fairleaddiskfilling

      # The alarm also covers the certificates of the sites that link to this one.
      - alert: FairleadCertificateExpiring
        expr: |
          fairlead_certificate_expiry_timestamp_seconds - time() < 30 * 86400
          or max without (kind) (fairlead_alarms{kind=~"certificate-expir.*"})
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.site }}: a certificate expires within 30 days, or has expired"
          runbook: docs/runbook.md#fairleadcertificateexpiring

      - alert: FairleadRegistrationError
        expr: fairlead_registration_errors > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.site }}: a registration file has an error"
          runbook: docs/runbook.md#fairleadregistrationerror

      - alert: FairleadAlarm
        expr: fairlead_alarms{kind!~"certificate-expir.*"} > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.site }}: the Router reports {{ $labels.kind }}"
          runbook: docs/runbook.md#fairleadalarm
