groups:
  - name: flexwatch
    rules:
      - alert: FlexwatchShortfall
        expr: |
          max by (pool) (
            flexwatch_pool_promised_watts - flexwatch_pool_delivered_watts
            > flexwatch_pool_band_high_watts - flexwatch_pool_baseline_watts
            or flexwatch_pool_load_watts - flexwatch_pool_limit_watts > 0
          )
          and on (pool) flexwatch_pool_data_age_seconds < 7200
        for: 1m
        labels: {severity: page}
        annotations:
          summary: "{{ $labels.pool }} is {{ $value | humanize }}W short of its activation"
          action: |
            Check the pool's coverage in the control room: with silent meters the miss may not be real.
            If it is, confirm that the command reached the homes, and call on more homes or another pool.

      - alert: FlexwatchReboundOverLimit
        expr: |
          max by (pool) (
            - flexwatch_pool_delivered_watts - flexwatch_pool_rebound_limit_watts
            > flexwatch_pool_band_high_watts - flexwatch_pool_baseline_watts
          )
          and on (pool) flexwatch_pool_data_age_seconds < 7200
        for: 1m
        labels: {severity: page}
        annotations:
          summary: "The rebound of {{ $labels.pool }} is {{ $value | humanize }}W over its limit"
          action: |
            Hold back part of the homes again, release them in steps, and tell the grid operator.
            The verification will carry the flag rebound_over_limit.

      - alert: FlexwatchSilentFeed
        # For meter hubs that deliver by the day, raise this to three days.
        expr: min by (pool) (flexwatch_pool_data_age_seconds) > 7200
        for: 5m
        labels: {severity: page}
        annotations:
          summary: "{{ $labels.pool }} has had no closed interval for {{ $value | humanizeDuration }}"
          action: |
            If FlexwatchLag is firing too, deal with that first. Otherwise most meters have stopped:
            look for their readings in the topic rejected, and then call the meter hub.
            Nothing needs restarting, as late readings are taken up when they come.

      - alert: FlexwatchLowCoverage
        expr: min by (pool) (flexwatch_pool_coverage_ratio) < 0.7
        for: 30m
        labels: {severity: ticket}
        annotations:
          summary: "Only {{ $value | humanizePercentage }} of {{ $labels.pool }} is measured"
          action: |
            Activations get the verdict insufficient_data until the readings come, so bid no more.
            Ask the meter hub for them, and end the memberships of households that have left.

      - alert: FlexwatchDataFault
        expr: time() - max by (pool) (flexwatch_pool_last_fault_timestamp_seconds) < 3600
        labels: {severity: ticket}
        annotations:
          summary: "The feed of {{ $labels.pool }} shows a fault"
          action: |
            The detection data_fault names the kind: zeros, flat_line or scale. Nothing is paid for
            that time. Have the hub send right readings with a higher revision; results then follow.

      - alert: FlexwatchActivationOverdue
        # For meter hubs that deliver by the day, raise this to three days.
        expr: max by (pool) (max_over_time(flexwatch_pool_overdue_seconds[2m])) > 7200
        labels: {severity: page}
        annotations:
          summary: "A result of {{ $labels.pool }} has been due for {{ $value | humanizeDuration }}"
          action: |
            flexwatch status names the activation, says what it waits for, and lists the silent
            meters. Have the meter hub send their readings, or cancel the activation.

      - alert: FlexwatchUnknownPool
        expr: max by (pool) (max_over_time(flexwatch_unknown_pool_activations[1m])) > 0
        # Memberships may follow an activation by a moment.
        for: 2m
        labels: {severity: page}
        annotations:
          summary: "Activations name the pool {{ $labels.pool }}, which has no members"
          action: |
            flexwatch status lists them. Send each again with the right pool and a higher revision,
            or publish the pool's memberships, or cancel them. Until then nothing is verified.

      - alert: FlexwatchPoolHeld
        # The series is absent for a moment whenever its partition moves.
        expr: max by (pool) (max_over_time(flexwatch_pool_held[2m])) == 1
        labels: {severity: page}
        annotations:
          summary: "An unforeseen error holds {{ $labels.pool }} back"
          action: |
            Its results wait, and none of its input is lost. The worker's log has the error.
            Follow "Getting past an error" in docs/operations.md.

      - alert: FlexwatchInputLost
        # A worker can count these before it is first scraped, so a series that is new counts too.
        expr: |
          sum by (reason) (
            increase(flexwatch_rejections_total{reason=~"expired|failed"}[1h]) > 0
            or flexwatch_rejections_total{reason=~"expired|failed"} > 0
              unless flexwatch_rejections_total offset 1h
          )
        labels: {severity: page}
        annotations:
          summary: "Input was passed over as {{ $labels.reason }}"
          action: |
            The topic rejected says which. Publish expired input again from its source.
            For failed input, report the error in its reason, and send it in another form.

      - alert: FlexwatchLag
        expr: max(flexwatch_lag_seconds{stage!="devices"}) > 120 or absent(flexwatch_ready == 1)
        for: 5m
        labels: {severity: page}
        annotations:
          summary: Results are behind their input, or no worker is ready
          action: |
            A worker that is stuck logs the cause, and so does flexwatch topics --check.
            If flexwatch_lag_messages is falling, a backlog is being worked off: wait.
            If it is rising, start more workers. No input is lost meanwhile.

      - alert: FlexwatchDevicesLag
        expr: max(flexwatch_lag_seconds{stage="devices"}) > 300
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: Plug-ins wait for their schedules, and offers may miss the gate
          action: |
            Verdicts are not affected. Slow down any backfill of device readings.
            A pool's devices are on one worker, so split a large fleet into several pools.
