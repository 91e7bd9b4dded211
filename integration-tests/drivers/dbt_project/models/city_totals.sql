{{ config(materialized='table', engine='SummingMergeTree', order_by='city') }}

select city, sum(cents) as cents from {{ ref('order_details') }} group by city
