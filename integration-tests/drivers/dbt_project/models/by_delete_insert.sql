{{ config(
    materialized='incremental', incremental_strategy='delete+insert', unique_key=['id', 'shop_id'], order_by='id',
    on_schema_change='append_new_columns'
) }}

-- The second run brings a new column.
select id, shop_id, cents, updated_at {% if is_incremental() %}, 'later' as run {% endif %}
from {{ source('raw', 'orders') }}
{% if is_incremental() %} where updated_at > (select max(updated_at) from {{ this }}) {% endif %}
