//! Conversion from and to IP addresses, and between a UUID and its number.

use std::net::Ipv4Addr;

use tally_types::text::ipv6_of;
use tally_types::{Column, DataType, Result, error};

use super::Caster;

impl Caster<'_> {
    /// One of the types is an address or a UUID, and the other is not text.
    pub(super) fn address(&mut self, column: &Column, from: &DataType, to: &DataType) -> Result<Column> {
        use DataType::{Ipv4, Ipv6, UInt128, Uuid};
        match (from, to) {
            (Ipv4, Ipv6) => {
                let mapped = |&address: &u32| Ipv4Addr::from(address).to_ipv6_mapped().octets();
                Ok(Column::Str(column.numbers::<u32>()?.iter().map(mapped).collect()))
            }
            (Ipv6, Ipv4) => self.unmapped(column),
            (Ipv6 | Uuid, UInt128) => {
                Ok(column.strings()?.iter().map(|bytes| ipv6_of(bytes).to_bits()).collect::<Vec<u128>>().into())
            }
            (UInt128, Ipv6 | Uuid) => {
                Ok(Column::Str(column.numbers::<u128>()?.iter().map(|number| number.to_be_bytes()).collect()))
            }
            (Ipv4, integer) | (integer, Ipv4) if integer.is_integer() => self.numeric(column, from, to),
            _ => Err(error!(NOT_IMPLEMENTED, "Cannot convert {from} to {to}")),
        }
    }

    /// The IPv4 addresses in `::ffff:a.b.c.d`.
    fn unmapped(&mut self, column: &Column) -> Result<Column> {
        let mut addresses: Vec<u32> = Vec::with_capacity(column.len());
        for (row, bytes) in column.strings()?.iter().enumerate() {
            let long = ipv6_of(bytes);
            let short = long.to_ipv4_mapped();
            if short.is_none() {
                self.fail(row, || {
                    error!(CANNOT_CONVERT_TYPE, "{long} is no IPv4 address: it is outside ::ffff:0:0/96")
                })?;
            }
            addresses.push(short.map_or(0, Ipv4Addr::to_bits));
        }
        Ok(addresses.into())
    }
}
