{{ config(materialized='materialized_view', engine='SummingMergeTree', order_by='day') }}

select day, count() as orders from {{ source('raw', 'orders') }} group by day
