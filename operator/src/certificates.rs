//! Each CacheCluster's own authority, and the certificate that its members share. Both live in one Secret.

use std::collections::BTreeMap;

use k8s_openapi::{ByteString, api::core::v1::Secret};
use kube::{Resource, ResourceExt, api::PostParams};
use larder_crds::CacheCluster;
use larder_protocol::net::{Network, SERVER_NAME};
use rcgen::{BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair};
use time::{Duration, OffsetDateTime};

use crate::{Context, Problem, Result, link::pem, names};

/// In seconds since 1970.
const RENEW_AT: &str = "larderfs.io/renew-at";
const AUTHORITY_LIFE: Duration = Duration::days(30 * 365);
const MEMBER_LIFE: Duration = Duration::days(90);
const RENEW_AFTER: Duration = Duration::days(30);
/// Other machines' clocks may be behind ours.
const SKEW: Duration = Duration::days(1);

/// Issues the certificate, or renews it when that is due.
pub async fn ensure(cx: &Context, cluster: &CacheCluster) -> Result<()> {
    let (api, name) = (cx.own::<Secret>(), names::tls_secret(&cluster.name_any()));
    let live = api.get_opt(&name).await?;
    let mut secret = live.clone().unwrap_or_default();
    secret.metadata.name = Some(name.clone());
    secret.metadata.owner_references = Some(cluster.controller_owner_ref(&()).into_iter().collect());
    let renewed = renew(&mut secret, OffsetDateTime::now_utc())
        .map_err(|error| Problem::fault("CertificateError", format!("can't issue a certificate: {error}")))?;
    match live {
        Some(live) if !renewed && live.owner_references() == secret.owner_references() => return Ok(()),
        Some(_) => api.replace(&name, &PostParams::default(), &secret).await?,
        None => api.create(&PostParams::default(), &secret).await?,
    };
    tracing::info!(name, "issued a certificate");
    cx.links.lock().await.remove(&cluster.name_any());
    Ok(())
}

/// Says whether it changed anything. The authority is kept, so that old and new certificates trust each other.
fn renew(secret: &mut Secret, now: OffsetDateTime) -> Result<bool, rcgen::Error> {
    let renew_at = secret.annotations().get(RENEW_AT).and_then(|text| text.parse().ok()).unwrap_or(0);
    if now.unix_timestamp() < renew_at && pem(secret).is_some_and(|pem| Network::with_tls(pem).is_ok()) {
        return Ok(false);
    }
    let params = |name: &str, life: Duration| {
        let mut params = CertificateParams::new([name.to_owned()])?;
        params.distinguished_name.push(DnType::CommonName, name);
        (params.not_before, params.not_after) = (now - SKEW, now + life);
        Ok::<_, rcgen::Error>(params)
    };
    let mut authority = params("larder-authority", AUTHORITY_LIFE)?;
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    let text = |name: &str| String::from_utf8(secret.data.as_ref()?.get(name)?.0.clone()).ok();
    let (root, root_key) = match text("ca.crt").zip(text("ca.key").and_then(|key| KeyPair::from_pem(&key).ok())) {
        Some(kept) => kept,
        None => {
            let key = KeyPair::generate()?;
            (authority.self_signed(&key)?.pem(), key)
        }
    };
    let mut member = params(SERVER_NAME, MEMBER_LIFE)?;
    member.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    let key = KeyPair::generate()?;
    let certificate = member.signed_by(&key, &Issuer::from_params(&authority, &root_key))?;
    let files = [
        ("ca.crt", root),
        ("ca.key", root_key.serialize_pem()),
        ("tls.crt", certificate.pem()),
        ("tls.key", key.serialize_pem()),
    ];
    secret.data = Some(BTreeMap::from(files.map(|(name, text)| (name.to_owned(), ByteString(text.into())))));
    secret.annotations_mut().insert(RENEW_AT.into(), (now + RENEW_AFTER).unix_timestamp().to_string());
    Ok(true)
}

#[cfg(test)]
mod tests {
    use larder_protocol::{client::Masters, net::Listener, pb::StatusRequest};
    use tokio_util::sync::CancellationToken;

    use super::*;

    #[tokio::test]
    async fn a_certificate_is_renewed_when_due_and_works_with_the_old_one() {
        let (mut secret, now) = (Secret::default(), OffsetDateTime::now_utc());
        assert!(renew(&mut secret, now - RENEW_AFTER).unwrap());
        let old = pem(&secret).unwrap();
        assert!(!renew(&mut secret, now - Duration::hours(1)).unwrap());
        assert!(renew(&mut secret, now).unwrap());
        let new = pem(&secret).unwrap();
        assert!(new.authority == old.authority && new.key != old.key);

        let listener = Listener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.tcp_address().unwrap().to_string();
        let server = Network::with_tls(old).unwrap();
        tokio::spawn(async move { server.serve(listener, Default::default(), CancellationToken::new()).await });
        let masters = Masters::new(Network::with_tls(new).unwrap(), &[address]).unwrap();
        let timeout = std::time::Duration::from_secs(30);
        let answer = masters.admin(timeout, |mut admin| async move { admin.status(StatusRequest {}).await }).await;
        assert_eq!(answer.unwrap_err().errno, libc::EOPNOTSUPP, "only a call that got through is refused like this");
    }

    #[test]
    fn a_damaged_certificate_is_replaced() {
        let (mut secret, now) = (Secret::default(), OffsetDateTime::now_utc());
        renew(&mut secret, now).unwrap();
        secret.data.as_mut().unwrap().insert("tls.key".into(), ByteString(b"junk".into()));
        assert!(renew(&mut secret, now).unwrap());
        assert!(Network::with_tls(pem(&secret).unwrap()).is_ok());
    }
}
