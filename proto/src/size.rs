//! Sizes as people type and read them. Every unit is a power of 1,024, however it is spelled.

const UNITS: [char; 5] = ['K', 'M', 'G', 'T', 'P'];

/// Why a text is not a size.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("\"{0}\" is not a size; write a number and a unit, such as 512M, 1.5G or 10GiB")]
pub struct SizeError(String);

/// Reads `4096`, `512m`, `10G`, `10 GiB` or `1.5TB`. A fraction of a byte is dropped.
pub fn parse(text: &str) -> Result<u64, SizeError> {
    bytes_in(text.trim()).ok_or_else(|| SizeError(text.to_owned()))
}

fn bytes_in(text: &str) -> Option<u64> {
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    let number = &text[..text.len() - unit.len()];
    let unit = unit.trim_start().to_ascii_uppercase();
    let scale: u128 = match unit.as_str() {
        "" | "B" if number.contains('.') => return None,
        "" | "B" => 1,
        _ => {
            let power = UNITS.iter().position(|letter| {
                matches!(unit.strip_prefix(*letter), Some("" | "B" | "I" | "IB"))
            })?;
            1024 << (10 * power)
        }
    };
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    (digits.checked_mul(scale)? / divisor).try_into().ok()
}

/// Writes a size for people: `512 B`, `8 KiB`, `1.5 GiB`. It is rounded down to a tenth.
pub fn format(bytes: u64) -> String {
    let power = (bytes.checked_ilog(1024).unwrap_or(0) as usize).min(UNITS.len());
    if power == 0 {
        return format!("{bytes} B");
    }
    let tenths = (u128::from(bytes) * 10) >> (10 * power);
    let unit = UNITS[power - 1];
    match tenths % 10 {
        0 => format!("{} {unit}iB", tenths / 10),
        tenth => format!("{}.{tenth} {unit}iB", tenths / 10),
    }
}

/// For `#[serde(deserialize_with)]`: a number of bytes, or a text that [`parse`] reads.
pub fn deserialize<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    struct Size;

    impl serde::de::Visitor<'_> for Size {
        type Value = u64;

        fn expecting(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            formatter.write_str("a size, such as \"512M\"")
        }

        fn visit_u64<E>(self, bytes: u64) -> Result<u64, E> {
            Ok(bytes)
        }

        fn visit_i64<E: serde::de::Error>(self, bytes: i64) -> Result<u64, E> {
            self.visit_str(&bytes.to_string())
        }

        fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<u64, E> {
            parse(text).map_err(E::custom)
        }
    }

    deserializer.deserialize_any(Size)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_what_people_type() {
        for (text, bytes) in [
            ("4096", 4096),
            ("512m", 512 << 20),
            ("10G", 10 << 30),
            (" 10 GiB ", 10 << 30),
            ("2Gi", 2 << 30),
            ("1.5tb", 3 << 39),
        ] {
            assert_eq!(parse(text), Ok(bytes), "{text}");
        }
        for text in ["", "G", "-1G", "1.5", "1.2.3G", "1,5G", "10X", "99999P"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn writes_the_largest_unit() {
        assert_eq!(format(0), "0 B");
        assert_eq!(format(1023), "1023 B");
        assert_eq!(format(8192), "8 KiB");
        assert_eq!(format(3 << 29), "1.5 GiB");
        assert_eq!(format(u64::MAX), "16383.9 PiB");
    }
}
