# Prometheus alert rules, for a scrape job named `postack`. docs/operations.md says what to do about each.
# Every instance of a participant reports the same database gauges, hence `max` and not `sum`.
groups:
  - name: postack
    rules:
      - alert: PostackDown
        expr: up{job="postack"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes"
      - alert: PostackNotReady
        expr: postack_ready == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot work with its database or the broker"
      - alert: PostackStalled
        expr: max by (participant, side, peer) (postack_oldest_pending_seconds) > 300
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The {{ $labels.side }} of {{ $labels.participant }} has an old pending posting for {{ $labels.peer }}"
      - alert: PostackDeadLetters
        expr: max by (participant, side, peer) (postack_dead_letters) > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.side }} of {{ $labels.participant }} holds {{ $value }} dead letters"
      - alert: PostackOpenIssues
        expr: max by (participant) (postack_open_issues) > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.participant }} has {{ $value }} open issues"
      - alert: PostackHandlerFailing
        expr: sum by (participant) (rate(postack_failed_attempts_total[5m])) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The handler of {{ $labels.participant }} keeps failing"
      - alert: PostackErrors
        expr: sum by (participant) (rate(postack_errors_total[5m])) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Instances of {{ $labels.participant }} keep meeting errors"
      - alert: PostackBrokerLostData
        expr: sum by (participant) (increase(postack_broker_losses_total[15m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.participant }} noticed that the broker lost data"
      - alert: PostackSlowRoundTrips
        # The threshold is a bound of the histogram's buckets. Between two bounds a quantile is only a guess.
        expr: histogram_quantile(0.99, sum by (participant, le) (rate(postack_round_trip_seconds_bucket[5m]))) > 10
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "One in a hundred postings of {{ $labels.participant }} takes over 10 s"
      - alert: PostackAgreementUnknown
        expr: time() - max by (participant, peer) (postack_agreed_until_seconds) > 600
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.participant }} and {{ $labels.peer }} are not known to agree on the last 10 minutes: see `postack issues`"
