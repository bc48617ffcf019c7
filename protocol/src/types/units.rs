//! Sizes and durations as people write them.

use std::{fmt, str::FromStr, time::Duration};

use crate::Error;

/// Bytes: `4Gi`, `4GiB`, `4G`, `4 gb`, `1.5G` or a plain number. All units are powers of 1024.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Size(pub u64);

/// A duration: `500ms`, `90s`, `1h30m`, `7d` or `0`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Span(pub Duration);

const SIZE_PREFIXES: [&str; 6] = ["K", "M", "G", "T", "P", "E"];
const SPAN_UNITS: [(&str, u64); 5] = [("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)];

/// Splits `1.5 GiB…` after the number, and multiplies that by the factor of the unit that follows.
fn term(text: &str, factor: impl Fn(&str) -> Option<u64>) -> Option<(u64, &str)> {
    let (number, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let rest = rest.trim_start();
    let (unit, rest) = rest.split_at(rest.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(rest.len()));
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let scale = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    let value = digits.checked_mul(factor(&unit.to_ascii_lowercase())?.into())? / scale;
    // Sizes and times are signed in system calls and in Kubernetes.
    Some((i64::try_from(value).ok()? as u64, rest.trim_start()))
}

impl FromStr for Size {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let factor = |unit: &str| {
            let prefix = unit.strip_suffix('b').unwrap_or(unit);
            if prefix.is_empty() {
                return Some(1);
            }
            let prefix = prefix.strip_suffix('i').unwrap_or(prefix);
            SIZE_PREFIXES.iter().position(|p| p.eq_ignore_ascii_case(prefix)).map(|index| 1 << (10 * (index + 1)))
        };
        match term(text.trim(), factor) {
            Some((bytes, "")) => Ok(Self(bytes)),
            _ => {
                Err(Error::invalid(format!("{text:?} is not a size from 0 to below 8Ei; write it like 512Mi or 1.5G")))
            }
        }
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.0.trailing_zeros() / 10) as usize {
            power if power == 0 || self.0 == 0 => write!(f, "{}", self.0),
            power => write!(f, "{}{}i", self.0 >> (10 * power), SIZE_PREFIXES[power - 1]),
        }
    }
}

impl Span {
    pub const fn secs(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }

    /// For the few settings in which a bare number has a meaning.
    pub fn parse_with_default_unit(text: &str, unit: &str) -> Result<Self, Error> {
        let bare = text.trim().ends_with(|c: char| c.is_ascii_digit()) && text.trim().parse::<f64>().is_ok();
        if bare { format!("{}{unit}", text.trim()).parse() } else { text.parse() }
    }
}

impl FromStr for Span {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let bad = |why: &str| Error::invalid(format!("{text:?} {why}; write it like 500ms, 90s, 1h30m, 7d or 0"));
        let mut rest = text.trim();
        match rest.parse::<u64>() {
            Ok(0) => return Ok(Self::default()),
            Ok(_) => return Err(bad("needs a unit")),
            Err(_) => {}
        }
        let factor = |unit: &str| SPAN_UNITS.iter().find(|(name, _)| *name == unit).map(|(_, ms)| *ms);
        let mut total = 0u64;
        loop {
            let (ms, after) = term(rest, factor).ok_or_else(|| bad("is not a duration"))?;
            total = total.saturating_add(ms);
            rest = after;
            if total > 36_500 * SPAN_UNITS[0].1 {
                return Err(bad("is more than 100 years"));
            }
            if rest.is_empty() {
                return Ok(Self(Duration::from_millis(total)));
            }
        }
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rest = self.0.as_millis();
        if rest == 0 {
            return f.write_str("0");
        }
        for (name, ms) in SPAN_UNITS {
            if rest >= ms.into() {
                write!(f, "{}{name}", rest / u128::from(ms))?;
                rest %= u128::from(ms);
            }
        }
        Ok(())
    }
}

/// Stores a type as its text, and also takes the bare number that YAML makes of an unquoted one.
macro_rules! as_text {
    ($type:ty, $expecting:literal) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                use serde::de::Error;
                match serde_json::Value::deserialize(deserializer)? {
                    serde_json::Value::String(text) => text.parse().map_err(D::Error::custom),
                    serde_json::Value::Number(number) => number.to_string().parse().map_err(D::Error::custom),
                    other => Err(D::Error::custom(format!("{other} is not {}", $expecting))),
                }
            }
        }
    };
}

as_text!(Size, "a size such as 512Mi");
as_text!(Span, "a duration such as 90s");

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn sizes_are_powers_of_1024() {
        for text in ["4Gi", "4GiB", "4G", "4 gb", " 4294967296 ", "4096m"] {
            assert_eq!(text.parse(), Ok(Size(4 << 30)), "{text}");
        }
        assert_eq!("1.5G".parse(), Ok(Size(3 << 29)));
        for text in ["", "-1", "G", "4X", "4i", "1.2.3G", "8Ei", "4G 4G", "1e9"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
    }

    #[test]
    fn durations_need_a_unit() {
        assert_eq!("1h30m".parse(), Ok(Span::secs(5400)));
        assert_eq!("0".parse(), Ok(Span::secs(0)));
        assert_eq!("500ms".parse(), Ok(Span(Duration::from_millis(500))));
        assert!("90".parse::<Span>().unwrap_err().message.contains("needs a unit"));
        for text in ["", "-1s", "1h30", "s", "1y", "99999d"] {
            assert!(text.parse::<Span>().is_err(), "{text}");
        }
    }

    proptest! {
        #[test]
        fn text_round_trips(bytes in 0..1u64 << 40, shift in 0..23u32, ms in 0..1u64 << 40) {
            let (size, span) = (Size(bytes << shift), Span(Duration::from_millis(ms)));
            prop_assert_eq!(size.to_string().parse(), Ok(size));
            prop_assert_eq!(span.to_string().parse(), Ok(span));
        }
    }
}
