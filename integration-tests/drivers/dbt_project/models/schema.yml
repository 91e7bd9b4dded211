sources:
  - name: raw
    tables:
      - name: orders
        config: {event_time: day}
        columns:
          - name: shop_id
            data_tests:
              - relationships:
                  arguments: {to: ref('shops'), field: id}

models:
  - name: city_totals
    description: What each city's shops took.
    config:
      contract: {enforced: true}
    columns:
      - name: city
        data_type: String
        data_tests:
          - unique
          - not_null
          - accepted_values:
              arguments: {values: [Oslo, "Lima, Peru"]}
      - name: cents
        data_type: Int64
        description: In $0.01, 'gross'.

unit_tests:
  - name: cities_add_up
    model: city_totals
    given:
      - input: ref('order_details')
        rows: [{city: Oslo, cents: 1}, {city: Oslo, cents: 2}]
    expect:
      rows: [{city: Oslo, cents: 3}]
