# promtool test rules deploy/prometheus/alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: a link that is down for hours, and not one that has been up as long
    interval: 1m
    input_series:
      - { series: 'fairlead_link_up{site="central",link="vessel:1"}', values: 0x400 }
      - { series: 'fairlead_link_state_age_seconds{site="central",link="vessel:1"}', values: 0+60x400 }
      - { series: 'fairlead_link_up{site="central",link="vessel:2"}', values: 1x400 }
      - { series: 'fairlead_link_state_age_seconds{site="central",link="vessel:2"}', values: 0+60x400 }
    alert_rule_test:
      - { alertname: FairleadLinkDown, eval_time: 5h }
      - alertname: FairleadLinkDown
        eval_time: 6h10m
        exp_alerts:
          - exp_labels: { severity: warning, site: central, link: "vessel:1" }
            exp_annotations:
              summary: "central: the link to vessel:1 has been down for over 6 hours"
              runbook: docs/runbook.md#fairleadlinkdown

  - name: a link that is refused, and not one that is merely down
    interval: 1m
    input_series:
      - { series: 'fairlead_link_state{site="central",link="vessel:1",state="refused"}', values: 1x30 }
      - { series: 'fairlead_link_state{site="central",link="vessel:2",state="down"}', values: 1x30 }
    alert_rule_test:
      - { alertname: FairleadLinkRefused, eval_time: 10m }
      - alertname: FairleadLinkRefused
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, site: central, link: "vessel:1", state: refused }
            exp_annotations:
              summary: "central: the link to vessel:1 is being refused"
              runbook: docs/runbook.md#fairleadlinkrefused

  - name: a backlog that stands, and not one that moves, is paused, or is one large message under way
    interval: 1m
    input_series:
      - { series: 'fairlead_link_state{site="central",link="vessel:stuck",state="up"}', values: 1x240 }
      - { series: 'fairlead_link_state_age_seconds{site="central",link="vessel:stuck"}', values: 0+60x240 }
      - { series: 'fairlead_link_backlog_messages{site="central",link="vessel:stuck"}', values: 50x240 }
      - { series: 'fairlead_link_oldest_age_seconds{site="central",link="vessel:stuck"}', values: 0+60x240 }
      - { series: 'fairlead_link_sent_messages_total{site="central",link="vessel:stuck"}', values: 7x240 }
      - { series: 'fairlead_link_sent_bytes_total{site="central",link="vessel:stuck"}', values: 0+100x240 }
      - { series: 'fairlead_link_state{site="central",link="vessel:moving",state="up"}', values: 1x240 }
      - { series: 'fairlead_link_state_age_seconds{site="central",link="vessel:moving"}', values: 0+60x240 }
      - { series: 'fairlead_link_backlog_messages{site="central",link="vessel:moving"}', values: 50x240 }
      - { series: 'fairlead_link_oldest_age_seconds{site="central",link="vessel:moving"}', values: 0+60x240 }
      - { series: 'fairlead_link_sent_messages_total{site="central",link="vessel:moving"}', values: 0+1x240 }
      - { series: 'fairlead_link_sent_bytes_total{site="central",link="vessel:moving"}', values: 0+100x240 }
      - { series: 'fairlead_link_state{site="central",link="vessel:paused",state="paused"}', values: 1x240 }
      - { series: 'fairlead_link_state_age_seconds{site="central",link="vessel:paused"}', values: 0+60x240 }
      - { series: 'fairlead_link_backlog_messages{site="central",link="vessel:paused"}', values: 50x240 }
      - { series: 'fairlead_link_oldest_age_seconds{site="central",link="vessel:paused"}', values: 0+60x240 }
      - { series: 'fairlead_link_sent_messages_total{site="central",link="vessel:paused"}', values: 7x240 }
      - { series: 'fairlead_link_sent_bytes_total{site="central",link="vessel:paused"}', values: 0+100x240 }
      - { series: 'fairlead_link_state{site="central",link="vessel:large",state="up"}', values: 1x240 }
      - { series: 'fairlead_link_state_age_seconds{site="central",link="vessel:large"}', values: 0+60x240 }
      - { series: 'fairlead_link_backlog_messages{site="central",link="vessel:large"}', values: 50x240 }
      - { series: 'fairlead_link_oldest_age_seconds{site="central",link="vessel:large"}', values: 0+60x240 }
      - { series: 'fairlead_link_sent_messages_total{site="central",link="vessel:large"}', values: 7x240 }
      - { series: 'fairlead_link_sent_bytes_total{site="central",link="vessel:large"}', values: 0+150000x240 }
    alert_rule_test:
      - { alertname: FairleadBacklogStuck, eval_time: 25m }
      - alertname: FairleadBacklogStuck
        eval_time: 45m
        exp_alerts:
          - exp_labels: { severity: critical, site: central, link: "vessel:stuck" }
            exp_annotations:
              summary: "central: the link to vessel:stuck is up and its backlog does not move"
              runbook: docs/runbook.md#fairleadbacklogstuck
      - alertname: FairleadBacklogStuck
        eval_time: 3h15m
        exp_alerts:
          - exp_labels: { severity: critical, site: central, link: "vessel:stuck" }
            exp_annotations:
              summary: "central: the link to vessel:stuck is up and its backlog does not move"
              runbook: docs/runbook.md#fairleadbacklogstuck
          - exp_labels: { severity: critical, site: central, link: "vessel:large" }
            exp_annotations:
              summary: "central: the link to vessel:large is up and its backlog does not move"
              runbook: docs/runbook.md#fairleadbacklogstuck

  - name: an old message with no consumer, and not one with a consumer at work
    interval: 1m
    input_series:
      - { series: 'fairlead_inbox_oldest_age_seconds{site="central",adapter="idle",inbox="direct"}', values: 0+60x80 }
      - { series: 'fairlead_inbox_consumers{site="central",adapter="idle",inbox="direct"}', values: 0x80 }
      - { series: 'fairlead_inbox_oldest_age_seconds{site="central",adapter="busy",inbox="direct"}', values: 0+60x80 }
      - { series: 'fairlead_inbox_consumers{site="central",adapter="busy",inbox="direct"}', values: 1x80 }
    alert_rule_test:
      - { alertname: FairleadInboxStalled, eval_time: 55m }
      - alertname: FairleadInboxStalled
        eval_time: 70m
        exp_alerts:
          - exp_labels: { severity: warning, site: central, adapter: idle, inbox: direct }
            exp_annotations:
              summary: "central: nothing reads the direct inbox of idle"
              runbook: docs/runbook.md#fairleadinboxstalled

  - name: a ledger that keeps growing, and not one burst of failures
    interval: 1m
    input_series:
      - { series: 'fairlead_ledger_entries{site="central",cause="BAD_APP"}', values: 0+2x60 }
      - { series: 'fairlead_ledger_entries{site="central",cause="EXPIRED"}', values: 0x20 500x40 }
    alert_rule_test:
      - { alertname: FairleadLedgerGrowing, eval_time: 30m }
      - alertname: FairleadLedgerGrowing
        eval_time: 55m
        exp_alerts:
          - exp_labels: { severity: warning, site: central, cause: BAD_APP }
            exp_annotations:
              summary: "central: messages keep failing as BAD_APP"
              runbook: docs/runbook.md#fairleadledgergrowing

  - name: an open breaker, and not that of a link that is down
    interval: 1m
    input_series:
      - { series: 'fairlead_breaker_open{site="central",process="router",breaker="rabbitmq"}', values: 0x4 1x10 }
      - { series: 'fairlead_breaker_open{site="central",process="router",breaker="upstream"}', values: 1x15 }
    alert_rule_test:
      - { alertname: FairleadBreakerOpen, eval_time: 8m }
      - alertname: FairleadBreakerOpen
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: critical, site: central, process: router, breaker: rabbitmq }
            exp_annotations:
              summary: "central: the router cannot use rabbitmq"
              runbook: docs/runbook.md#fairleadbreakeropen

  - name: a process that stays down, and not one that is restarted
    interval: 1m
    input_series:
      - { series: 'fairlead_process_up{site="central",process="feedback"}', values: 1 1 0x5 }
      - { series: 'fairlead_process_up{site="central",process="router"}', values: 1 1 0 1 1 0 1 }
    alert_rule_test:
      - { alertname: FairleadProcessDown, eval_time: 3m }
      - alertname: FairleadProcessDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, site: central, process: feedback }
            exp_annotations:
              summary: "central: the feedback does not answer"
              runbook: docs/runbook.md#fairleadprocessdown

  - name: a Gateway that cannot be scraped, and no other job
    interval: 1m
    input_series:
      - { series: 'up{job="fairlead",instance="central:7404"}', values: 0x10 }
      - { series: 'up{job="node",instance="central:9100"}', values: 0x10 }
    alert_rule_test:
      - { alertname: FairleadScrapeFailing, eval_time: 4m }
      - alertname: FairleadScrapeFailing
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, job: fairlead, instance: "central:7404" }
            exp_annotations:
              summary: "the Gateway at central:7404 cannot be scraped"
              runbook: docs/runbook.md#fairleadscrapefailing

  - name: a store near its quota
    interval: 1m
    input_series:
      - { series: 'fairlead_store_used_bytes{site="central"}', values: 500x20 800x20 }
      - { series: 'fairlead_store_quota_bytes{site="central"}', values: 1000x40 }
    alert_rule_test:
      - { alertname: FairleadStoreFilling, eval_time: 20m }
      - alertname: FairleadStoreFilling
        eval_time: 35m
        exp_alerts:
          - exp_labels: { severity: warning, site: central }
            exp_annotations:
              summary: "central: the Router's store is at 80% of its quota"
              runbook: docs/runbook.md#fairleadstorefilling

  - name: a disk that is low or filling fast, and not one that fills slowly
    interval: 1m
    input_series:
      - { series: 'fairlead_disk_free_bytes{site="vessel:low"}', values: 500000000x60 }
      - { series: 'fairlead_disk_free_bytes{site="vessel:fast"}', values: 50000000000-100000000x60 }
      - { series: 'fairlead_disk_free_bytes{site="vessel:slow"}', values: 50000000000-1000000x60 }
    alert_rule_test:
      - { alertname: FairleadDiskFilling, eval_time: 20m }
      - alertname: FairleadDiskFilling
        eval_time: 45m
        exp_alerts:
          - exp_labels: { severity: critical, site: "vessel:low" }
            exp_annotations:
              summary: "vessel:low: the disk has under 1 GiB free, or will be full within a day"
              runbook: docs/runbook.md#fairleaddiskfilling
          - exp_labels: { severity: critical, site: "vessel:fast" }
            exp_annotations:
              summary: "vessel:fast: the disk has under 1 GiB free, or will be full within a day"
              runbook: docs/runbook.md#fairleaddiskfilling

  - name: a certificate from 30 days before its end
    interval: 1m
    input_series:
      - { series: 'fairlead_certificate_expiry_timestamp_seconds{site="central"}', values: 2592600x20 }
    alert_rule_test:
      - { alertname: FairleadCertificateExpiring, eval_time: 5m }
      - alertname: FairleadCertificateExpiring
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, site: central }
            exp_annotations:
              summary: "central: a certificate expires within 30 days, or has expired"
              runbook: docs/runbook.md#fairleadcertificateexpiring

  - name: the certificate of a site that links to this one
    interval: 1m
    input_series:
      - { series: 'fairlead_certificate_expiry_timestamp_seconds{site="central"}', values: 99999999x5 }
      - { series: 'fairlead_alarms{site="central",kind="certificate-expiring"}', values: 1x5 }
    alert_rule_test:
      - alertname: FairleadCertificateExpiring
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning, site: central }
            exp_annotations:
              summary: "central: a certificate expires within 30 days, or has expired"
              runbook: docs/runbook.md#fairleadcertificateexpiring

  - name: an error in a file that is left there
    interval: 1m
    input_series:
      - { series: 'fairlead_registration_errors{site="central"}', values: 1x5 0 1x20 }
    alert_rule_test:
      - { alertname: FairleadRegistrationError, eval_time: 16m }
      - alertname: FairleadRegistrationError
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: warning, site: central }
            exp_annotations:
              summary: "central: a registration file has an error"
              runbook: docs/runbook.md#fairleadregistrationerror

  - name: an alarm, other than the certificate's
    interval: 1m
    input_series:
      - { series: 'fairlead_alarms{site="central",kind="store-damaged"}', values: 1x10 }
      - { series: 'fairlead_alarms{site="central",kind="certificate-expiring"}', values: 1x10 }
    alert_rule_test:
      - { alertname: FairleadAlarm, eval_time: 2m }
      - alertname: FairleadAlarm
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, site: central, kind: store-damaged }
            exp_annotations:
              summary: "central: the Router reports store-damaged"
              runbook: docs/runbook.md#fairleadalarm
