//! TLS 1.3 with a pre-shared key, derived for each pair of host and subsystem as NVMe/TCP lays down.

use std::io;
use std::net::TcpStream;

use hkdf::Hkdf;
use openssl::error::ErrorStack;
use openssl::ssl::{Ssl, SslContext, SslMethod, SslStream, SslVerifyMode, SslVersion};
use sha2::Sha256;

use super::refused;
use crate::wire::Secret;

const KEY_BYTES: usize = 32;

/// Derives a key with HKDF-Extract and then the HKDF-Expand-Label of TLS 1.3.
fn derive(key: &[u8], label: &str, context: &str) -> [u8; KEY_BYTES] {
    let lengths = [0, KEY_BYTES as u8, label.len() as u8];
    let info = [&lengths[..], label.as_bytes(), &[context.len() as u8], context.as_bytes()].concat();
    let mut derived = [0; KEY_BYTES];
    Hkdf::<Sha256>::new(None, key).expand(&info, &mut derived).expect("HKDF can give as many bytes as one hash has");
    derived
}

pub fn secure(socket: TcpStream, secret: &Secret, host_nqn: &str, nqn: &str) -> io::Result<SslStream<TcpStream>> {
    // OpenSSL's callback for keys knows only SHA-256.
    if secret.key.len() != KEY_BYTES {
        return Err(refused("this client takes only TLS keys of 32 bytes; make one with `nvme gen-tls-key --hmac 1`"));
    }
    let identity = format!("NVMe0R01 {host_nqn} {nqn}\0");
    let retained =
        if secret.hash == 0 { secret.key.clone() } else { derive(&secret.key, "tls13 HostNQN", host_nqn).into() };
    let key = derive(&retained, "tls13 nvme-tls-psk", identity.trim_end_matches('\0'));

    let mut context = SslContext::builder(SslMethod::tls_client())?;
    context.set_min_proto_version(Some(SslVersion::TLS1_3))?;
    context.set_ciphersuites("TLS_AES_128_GCM_SHA256")?;
    // No certificate is trusted, so a server that offers one in place of the key fails.
    context.set_verify(SslVerifyMode::PEER);
    context.set_psk_client_callback(move |_, _, identity_out, key_out| {
        identity_out.get_mut(..identity.len()).ok_or_else(ErrorStack::get)?.copy_from_slice(identity.as_bytes());
        key_out[..KEY_BYTES].copy_from_slice(&key);
        Ok(KEY_BYTES)
    });
    Ssl::new(&context.build())?.connect(socket).map_err(|cause| {
        refused(format!("TLS failed: {cause}; check that it has `tls = true`, and this key for the host {host_nqn}"))
    })
}
