{{ config(materialized='incremental', incremental_strategy='insert_overwrite', partition_by='day', order_by='id') }}

select id, day, cents from {{ source('raw', 'orders') }}
{% if is_incremental() %} where day >= '2024-01-02' {% endif %}
