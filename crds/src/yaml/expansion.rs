//! Measures a document, with its aliases expanded, without building it.

use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, EnumAccess, Error, MapAccess, SeqAccess, VariantAccess, Visitor};

/// About what a value takes in memory, apart from its text.
const VALUE_BYTES: usize = 32;
/// The library gives all fractions one hash, so a map's time grows with the square of such keys.
const MAX_FRACTIONS_IN_KEYS: usize = 100;

pub struct Budget {
    /// Those that are left.
    bytes: usize,
    /// How many keys the next value is a part of.
    within_keys: usize,
    fractions_in_keys: usize,
}

impl Budget {
    pub fn new(bytes: usize) -> Self {
        Self { bytes, within_keys: 0, fractions_in_keys: 0 }
    }

    fn take<E: Error>(&mut self, bytes: usize) -> Result<(), E> {
        self.bytes =
            self.bytes.checked_sub(bytes).ok_or_else(|| E::custom("with its aliases expanded it is over the limit"))?;
        Ok(())
    }
}

impl<'de> DeserializeSeed<'de> for &mut Budget {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<(), D::Error> {
        self.take(VALUE_BYTES)?;
        input.deserialize_any(self)
    }
}

macro_rules! accept {
    ($($method:ident($($value:ty)?)),+) => {
        $(fn $method<E: Error>(self $(, _: $value)?) -> Result<(), E> {
            Ok(())
        })+
    };
}

impl<'de> Visitor<'de> for &mut Budget {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("any value")
    }

    accept!(visit_unit(), visit_none(), visit_bool(bool));
    accept!(visit_i64(i64), visit_u64(u64), visit_i128(i128), visit_u128(u128));

    fn visit_f64<E: Error>(self, _: f64) -> Result<(), E> {
        self.fractions_in_keys += usize::from(self.within_keys > 0);
        if self.fractions_in_keys > MAX_FRACTIONS_IN_KEYS {
            return Err(E::custom(format!("more than {MAX_FRACTIONS_IN_KEYS} keys are fractions; put them in quotes")));
        }
        Ok(())
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<(), E> {
        self.take(text.len())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        while items.next_element_seed(&mut *self)?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<(), A::Error> {
        loop {
            self.within_keys += 1;
            let key = fields.next_key_seed(&mut *self)?;
            self.within_keys -= 1;
            match key {
                Some(()) => fields.next_value_seed(&mut *self)?,
                None => return Ok(()),
            }
        }
    }

    /// A value with a tag.
    fn visit_enum<A: EnumAccess<'de>>(self, tagged: A) -> Result<(), A::Error> {
        tagged.variant_seed(&mut *self)?.1.newtype_variant_seed(self)
    }
}
