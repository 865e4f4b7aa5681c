//! The host's side of DH-HMAC-CHAP, with SHA-256 and no Diffie-Hellman exchange. Such an exchange would protect a
//! secret that can be guessed, and the secrets here are random keys of 256 bits or more.

use std::io;

use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256, Sha384, Sha512};
use uuid::Uuid;

use super::{Command, Host, Queue, broken, refused};
use crate::wire::Secret;
use crate::wire::nvme::fabrics::{AUTHENTICATION_RECEIVE, AUTHENTICATION_SEND};

/// NVMe's security protocol, in dword 10 of Authentication Send and Authentication Receive.
const PROTOCOL: u32 = 0xe901_0100;

/// The first two bytes of each message.
const NEGOTIATE: [u8; 2] = [0, 0];
const FAILURE: [u8; 2] = [0, 0xf1];
const CHALLENGE: [u8; 2] = [1, 1];
const REPLY: [u8; 2] = [1, 2];
const ACCEPTED: [u8; 2] = [1, 3];
const CONFIRM: [u8; 2] = [1, 4];

const HEADER_BYTES: usize = 16;
const HASH_BYTES: usize = 32;

/// A message that is all zeros but for its kind. The transaction's id is zero too, as a queue has only one.
fn message(kind: [u8; 2], length: usize) -> Vec<u8> {
    [&kind[..], &vec![0; length - 2]].concat()
}

fn send(queue: &mut Queue, message: Vec<u8>) -> io::Result<()> {
    let command = Command::fabrics(AUTHENTICATION_SEND).with(10, PROTOCOL).with(11, message.len() as u32);
    queue.succeed(command.sending(message)).map(drop)
}

/// Receives a message of this kind, padded or cut to the length of a header and a hash.
fn receive(queue: &mut Queue, kind: [u8; 2]) -> io::Result<Vec<u8>> {
    let command = Command::fabrics(AUTHENTICATION_RECEIVE).with(10, PROTOCOL).with(11, 1024);
    let mut message = queue.succeed(command.receiving(1024))?.data;
    message.resize(HEADER_BYTES + HASH_BYTES, 0);
    match [message[0], message[1]] {
        FAILURE => Err(refused("authentication failed; check that both ends have the same secrets for this host")),
        found if found == kind => Ok(message),
        _ => Err(broken("an authentication message is out of turn")),
    }
}

fn keyed<M: Mac + KeyInit>(key: &[u8], parts: &[&[u8]]) -> M {
    <M as KeyInit>::new_from_slice(key).expect("HMAC takes keys of any length").chain_update(parts.concat())
}

/// What `prover` must answer to `verifier`'s challenge.
fn proof(
    secret: &Secret,
    role: &str,
    [prover, verifier]: [&str; 2],
    challenge: &[u8],
    sequence: &[u8],
) -> Hmac<Sha256> {
    let context = [prover.as_bytes(), b"NVMe-over-Fabrics"];
    let key = match secret.hash {
        0 => secret.key.clone(),
        1 => keyed::<Hmac<Sha256>>(&secret.key, &context).finalize().into_bytes().to_vec(),
        2 => keyed::<Hmac<Sha384>>(&secret.key, &context).finalize().into_bytes().to_vec(),
        _ => keyed::<Hmac<Sha512>>(&secret.key, &context).finalize().into_bytes().to_vec(),
    };
    // The three zeros are the transaction's id, and that no secure channel follows.
    keyed(&key, &[challenge, sequence, &[0; 3], role.as_bytes(), prover.as_bytes(), &[0], verifier.as_bytes()])
}

pub fn authenticate(queue: &mut Queue, host: &Host, nqn: &str) -> io::Result<()> {
    let missing = || refused(format!("it wants the host {} to authenticate; give that host's secret file", host.nqn));
    let secret = host.secret.as_ref().ok_or_else(missing)?;

    let mut offer = message(NEGOTIATE, 72);
    // One protocol, DH-HMAC-CHAP, with one hash and one group: SHA-256 and none.
    offer[7..13].copy_from_slice(&[1, 1, 0, 1, 1, 1]);
    send(queue, offer)?;
    let challenge = receive(queue, CHALLENGE)?;

    let answer = proof(secret, "HostHost", [&host.nqn, nqn], &challenge[HEADER_BYTES..], &challenge[12..16]);
    let mut reply = message(REPLY, HEADER_BYTES);
    reply[6] = HASH_BYTES as u8;
    reply.extend(answer.finalize().into_bytes());
    let Some(controller_secret) = &host.controller_secret else {
        reply.extend([0; HASH_BYTES]);
        send(queue, reply)?;
        return receive(queue, ACCEPTED).map(drop);
    };

    // Random UUIDs come from the system's secure source.
    let own_challenge = Sha256::digest([Uuid::new_v4(), Uuid::new_v4(), Uuid::new_v4()].map(Uuid::into_bytes).concat());
    let sequence = fastrand::u32(1..).to_le_bytes();
    reply[8] = 1;
    reply[12..16].copy_from_slice(&sequence);
    reply.extend(own_challenge);
    send(queue, reply)?;
    let accepted = receive(queue, ACCEPTED)?;
    proof(controller_secret, "Controller", [nqn, &host.nqn], &own_challenge, &sequence)
        .verify_slice(&accepted[HEADER_BYTES..])
        .map_err(|_| refused("it does not know the controller's secret, so it may be another server"))?;
    send(queue, message(CONFIRM, HEADER_BYTES))
}
