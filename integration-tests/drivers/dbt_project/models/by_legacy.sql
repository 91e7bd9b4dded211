{{ config(materialized='incremental', incremental_strategy='legacy', unique_key='id', order_by='id') }}

select id, cents, updated_at from {{ source('raw', 'orders') }}
{% if is_incremental() %} where updated_at > (select max(updated_at) from {{ this }}) {% endif %}
