//! Options that are a number of bytes. They take the suffixes that settings take, as in `512Mi` or `2G`.

use serde::de::Error;
use serde::{Deserialize, Deserializer};

/// For a flag or a variable.
pub fn parse(text: &str) -> Result<u64, &'static str> {
    tally_types::read_size(text).ok_or("write a whole number of bytes, with K, M, G, T, Ki, Mi, Gi or Ti if you like")
}

/// For a key of the file, which is a number or a string.
pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    let text = match toml::Value::deserialize(deserializer)? {
        toml::Value::String(text) => text,
        other => other.to_string(),
    };
    parse(&text).map(Some).map_err(D::Error::custom)
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use crate::config::Config;

    #[derive(Parser)]
    struct Flags {
        #[command(flatten)]
        config: Config,
    }

    #[test]
    fn a_size_takes_a_suffix_as_a_flag_and_in_the_file() {
        let of_flag =
            |text| Flags::try_parse_from(["x", "--min-free-disk-bytes", text]).ok()?.config.min_free_disk_bytes;
        assert_eq!(["1Gi", "2K", "7", "1Gb"].map(of_flag), [Some(1 << 30), Some(2000), Some(7), None]);

        let of_key =
            |text| toml::from_str::<Config>(&format!("min_free_disk_bytes = {text}")).ok()?.min_free_disk_bytes;
        assert_eq!(["'1Gi'", "7", "-7", "true"].map(of_key), [Some(1 << 30), Some(7), None, None]);
    }
}
