snapshots:
  - name: history_by_time
    relation: source('raw', 'orders')
    config: {unique_key: id, strategy: timestamp, updated_at: updated_at}
  - name: history_by_check
    relation: source('raw', 'orders')
    config: {unique_key: id, strategy: check, check_cols: [cents]}
