{{ config(materialized='distributed_table', order_by='id', sharding_key='id', enabled=target.name == 'on_cluster') }}

select id, cents from {{ source('raw', 'orders') }}
