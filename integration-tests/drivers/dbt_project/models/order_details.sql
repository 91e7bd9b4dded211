{{ config(materialized='view', sql_security='invoker') }}

select orders.id as id, shops.city as city, orders.cents as cents
from {{ source('raw', 'orders') }} as orders
join {{ ref('shops') }} as shops on orders.shop_id = shops.id
