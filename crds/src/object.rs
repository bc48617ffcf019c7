//! The envelope that all of our resources share.

use std::{borrow::Cow, fmt::Debug};

use kube::{Resource, api::ObjectMeta, core::ResourceScope};
use larder_protocol::{Error, Result};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::Value;

use crate::{GROUP, VERSION};

/// Far above any real spec, and small enough to be kept in a status.
const MAX_SPEC_BYTES: usize = 64 << 10;

/// A column of `kubectl get`: its name, its JSON path, and whether it needs `-o wide`.
pub type Column = (&'static str, &'static str, bool);

pub trait Spec: DeserializeOwned + JsonSchema + Clone + Debug {
    type Scope: ResourceScope;
    type Status: Serialize + DeserializeOwned + PartialEq + JsonSchema + Clone + Debug + Default;

    const KIND: &str;
    const PLURAL: &str;
    const NAMESPACED: bool;
    const SHORT_NAMES: &[&str];
    const ABOUT: &str;
    const COLUMNS: &[Column];

    /// What the types alone don't rule out. The message starts with the field.
    fn check(&self) -> Result<()>;

    fn parse(spec: &Value) -> Result<Self> {
        let empty = Value::Object(Default::default());
        let spec = if spec.is_null() { &empty } else { spec };
        if spec.to_string().len() > MAX_SPEC_BYTES {
            return Err(Error::invalid(format!("spec: larger than the limit of {} KiB", MAX_SPEC_BYTES >> 10)));
        }
        let parsed: Self = serde_path_to_error::deserialize(spec).map_err(|error| {
            let field = if error.path().iter().next().is_some() { format!(".{}", error.path()) } else { String::new() };
            Error::invalid(format!("spec{field}: {}", error.inner()))
        })?;
        parsed.check().map_err(|error| Error::invalid(format!("spec.{error}")))?;
        Ok(parsed)
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(bound = "")]
pub struct Object<S: Spec> {
    pub metadata: ObjectMeta,
    #[serde(default, rename = "spec")]
    pub written: Value,
    #[serde(default, deserialize_with = "or_default")]
    pub status: S::Status,
}

/// A status that this version can't read is written anew.
fn or_default<'de, D: serde::Deserializer<'de>, T: DeserializeOwned + Default>(input: D) -> Result<T, D::Error> {
    Ok(T::deserialize(Value::deserialize(input)?).unwrap_or_default())
}

impl<S: Spec> Object<S> {
    pub fn spec(&self) -> Result<S> {
        S::parse(&self.written)
    }
}

impl<S: Spec> Resource for Object<S> {
    type DynamicType = ();
    type Scope = S::Scope;

    fn kind((): &()) -> Cow<'_, str> {
        S::KIND.into()
    }

    fn group((): &()) -> Cow<'_, str> {
        GROUP.into()
    }

    fn version((): &()) -> Cow<'_, str> {
        VERSION.into()
    }

    fn plural((): &()) -> Cow<'_, str> {
        S::PLURAL.into()
    }

    fn meta(&self) -> &ObjectMeta {
        &self.metadata
    }

    fn meta_mut(&mut self) -> &mut ObjectMeta {
        &mut self.metadata
    }
}
