{{ config(
    materialized='incremental', incremental_strategy='microbatch', unique_key='id', order_by='id',
    event_time='day', batch_size='day', begin='2024-01-01'
) }}

select id, day, cents from {{ source('raw', 'orders') }}
