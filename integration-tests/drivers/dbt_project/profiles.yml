shop:
  target: plain
  outputs:
    plain: &plain
      type: clickhouse
      driver: http
      host: 127.0.0.1
      port: "{{ env_var('TALLYHOUSE_HTTP_PORT') | int }}"
      schema: shop
      threads: 2
    on_cluster:
      <<: *plain
      schema: shop_on_cluster
      cluster: default
    copy:
      <<: *plain
      schema: shop_copy
