//! Google's rules, in front of fake-gcs-server, which checks no token, condition or checksum, and has no multipart uploads.

use std::collections::{BTreeMap, HashMap};

use crc_fast::{CrcAlgorithm, Digest};
use larder_e2e::{Call, Kind, Reply};
use reqsign_core::hash::base64_encode;
use serde_json::Value;

use super::*;

pub const TOKEN: &str = "a-token";
const OBJECTS: &str = "/storage/v1/b/data/o/";

#[derive(Default)]
pub struct Google {
    pub port: u16,
    /// Resumable uploads, by id: the call that began each, and the checksum so far.
    sessions: HashMap<String, (Call, Digest)>,
    /// Multipart uploads, by id: the key and the parts.
    pub uploads: BTreeMap<String, (String, BTreeMap<u32, Vec<u8>>)>,
    /// Their metadata.
    tags: HashMap<String, String>,
    /// Moves are refused, as they are without the right to them.
    pub forbids_moves: bool,
}

fn error(status: u16, reason: &str) -> Reply {
    let detail = serde_json::json!({"domain": "global", "reason": reason, "message": reason});
    Reply::new(
        status,
        serde_json::json!({"error": {"code": status, "message": reason, "errors": [detail]}}).to_string(),
    )
}

impl Google {
    /// None if it does not exist.
    fn object(&self, key: &str) -> Option<Value> {
        let reply = call("GET", &format!("{OBJECTS}{}", encoded(key)), &[], b"").forward_to(self.port);
        (reply.status == 200).then(|| serde_json::from_slice(&reply.body).unwrap())
    }

    fn meets_conditions(&self, call: &Call) -> bool {
        let named = path(&call.uri).strip_prefix(OBJECTS).unwrap_or_default();
        let (from, to) =
            named.split_once("/rewriteTo/b/data/o/").or(named.split_once("/moveTo/o/")).unwrap_or((named, named));
        let to = call.query("name").unwrap_or(decoded(to));
        [("ifGenerationMatch", to), ("ifSourceGenerationMatch", decoded(from))].iter().all(|(name, key)| {
            let generation = || self.object(key).map_or("0".into(), |object| object["generation"].clone());
            call.query(name).is_none_or(|wanted| generation() == wanted)
        })
    }

    /// The conditions and the checksum count when the last chunk comes.
    fn resume(&mut self, call: &Call, id: &str) -> Reply {
        let Some((begin, mut sum)) = self.sessions.remove(id) else { return error(404, "notFound") };
        sum.update(&call.body);
        let hash = format!("crc32c={}", base64_encode(&(sum.finalize() as u32).to_be_bytes()));
        if call.method == "DELETE" {
            return Reply::new(499, "");
        } else if header(call, "content-range").ends_with("/*") {
            self.sessions.insert(id.into(), (begin, sum));
        } else if !self.meets_conditions(&begin) {
            return error(412, "conditionNotMet");
        } else if call.headers.get("x-goog-hash").is_some_and(|given| *given != hash) {
            return error(400, "invalid");
        }
        call.forward_to(self.port)
    }

    /// The calls that Google has in common with S3.
    fn in_parts(&mut self, call: &Call) -> Reply {
        let key = decoded(path(&call.uri).trim_start_matches("/data/"));
        let id = call.query("uploadId").unwrap_or_else(|| format!("{:x}", rand::random::<u64>()));
        let listing = |entries: String| Reply::new(200, format!("<Result>{entries}</Result>"));
        let sum = crc_fast::crc32_iscsi(&call.body).to_be_bytes();
        if call.headers.keys().any(|name| name.starts_with("if-") || name.starts_with("x-goog-if-")) {
            return Reply::error(400, "NotImplemented");
        } else if call.kind() == Kind::Part && header(call, "x-goog-hash") != format!("crc32c={}", base64_encode(&sum))
        {
            return Reply::error(400, "BadDigest");
        }
        match (call.kind(), self.uploads.get_mut(&id).filter(|upload| upload.0 == key)) {
            (Kind::Begin, _) => {
                self.uploads.insert(id.clone(), (key, BTreeMap::new()));
                self.tags.insert(id.clone(), header(call, "x-goog-meta-lardercontent").into());
                listing(format!("<UploadId>{id}</UploadId>"))
            }
            (Kind::ListUploads, _) => {
                let entry = |(id, (key, _)): (_, &(String, _))| {
                    format!("<Upload><Key>{key}</Key><UploadId>{id}</UploadId></Upload>")
                };
                listing(self.uploads.iter().map(entry).collect())
            }
            (_, None) => Reply::error(404, "NoSuchUpload"),
            (Kind::Part, Some((_, parts))) => {
                parts.insert(call.query("partNumber").unwrap().parse().unwrap(), call.body.clone());
                Reply::new(200, "").with("etag", "\"part\"")
            }
            (Kind::List, Some((_, parts))) => {
                listing(parts.values().map(|part| format!("<Part><Size>{}</Size></Part>", part.len())).collect())
            }
            (Kind::Complete, _) => {
                let bytes = self.uploads.remove(&id).unwrap().1.into_values().collect::<Vec<_>>().concat();
                let generation = self.store_tagged(&key, &bytes, &self.tags[&id]);
                listing(String::new()).with("x-goog-generation", generation)
            }
            _ => self.uploads.remove(&id).map(|_| Reply::new(204, "")).unwrap(),
        }
    }

    /// The emulator has no such call.
    fn move_object(&self, from: &str, to: &str) -> Reply {
        if self.forbids_moves {
            return error(403, "forbidden");
        } else if self.object(&decoded(from)).is_none() {
            return error(404, "notFound");
        }
        for (method, rest) in [("POST", format!("/rewriteTo/b/data/o/{to}")), ("DELETE", String::new())] {
            assert!(call(method, &format!("{OBJECTS}{from}{rest}"), &[], b"").forward_to(self.port).status < 300);
        }
        Reply::new(200, self.object(&decoded(to)).unwrap().to_string())
    }

    /// All of them, also those that Larder hides.
    pub fn keys(&self) -> Vec<String> {
        let listing = call("GET", OBJECTS.trim_end_matches('/'), &[], b"").forward_to(self.port);
        let listing: Value = serde_json::from_slice(&listing.body).unwrap();
        listing["items"].as_array().into_iter().flatten().map(|item| item["name"].as_str().unwrap().into()).collect()
    }

    /// Returns the generation.
    fn store_tagged(&self, key: &str, bytes: &[u8], tag: &str) -> String {
        let about = serde_json::json!({"name": key, "metadata": {"lardercontent": tag}});
        let head = format!("--next-part\r\ncontent-type: application/json\r\n\r\n{about}\r\n--next-part\r\n\r\n");
        let body = [head.as_bytes(), bytes, b"\r\n--next-part--\r\n"].concat();
        let kind = [("content-type", "multipart/related; boundary=next-part")];
        let reply =
            call("POST", "/upload/storage/v1/b/data/o?uploadType=multipart", &kind, &body).forward_to(self.port);
        assert_eq!(reply.status, 200);
        self.object(key).unwrap()["generation"].as_str().unwrap().into()
    }

    /// Returns the generation. `more` goes in the query.
    pub fn store(&self, key: &str, bytes: &[u8], more: &str) -> String {
        let uri = format!("/upload/storage/v1/b/data/o?uploadType=media&name={}{more}", encoded(key));
        assert_eq!(call("POST", &uri, &[], bytes).forward_to(self.port).status, 200);
        self.object(key).unwrap()["generation"].as_str().unwrap().into()
    }
}

impl Rules for Google {
    fn answer(&mut self, mut call: Call) -> Reply {
        if let Some(id) = call.query("upload_id") {
            return self.resume(&call, &id);
        } else if header(&call, "authorization") != format!("Bearer {TOKEN}") {
            return error(401, "authError");
        } else if call.uri.starts_with("/data/") {
            return self.in_parts(&call);
        } else if !self.meets_conditions(&call) {
            return error(412, "conditionNotMet");
        } else if let Some((from, to)) = path(&call.uri).trim_start_matches(OBJECTS).split_once("/moveTo/o/") {
            return self.move_object(from, to);
        }
        // What is stored compressed is expanded for a client that does not ask for gzip, and then has no ranges.
        let is_compressed = |key| self.object(&decoded(key)).is_some_and(|object| object["contentEncoding"] == "gzip");
        let expands = call.query("alt").is_some()
            && !header(&call, "accept-encoding").contains("gzip")
            && path(&call.uri).strip_prefix(OBJECTS).is_some_and(is_compressed);
        if expands {
            call.headers.remove("range");
        }
        let reply = call.forward_to(self.port);
        if let Some(id) = reply.headers.get("location").and_then(|url| url.split("upload_id=").nth(1)) {
            self.sessions.insert(id.split('&').next().unwrap().into(), (call, Digest::new(CrcAlgorithm::Crc32Iscsi)));
        }
        reply
    }
}
