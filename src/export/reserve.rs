//! The reservation commands.
//!
//! A change is durable before any host sees it. It is answered only once every command that began under the old state
//! has ended, and a preempted host's changes that were waiting never begin. So a host that has been fenced has nothing
//! left that could land, and Preempt does all that Preempt and Abort promises.

use std::sync::Arc;

use super::controller::Controller;
use super::reservation::{Action, HostId, Kind, Notice, Reservation};
use super::served::Served;
use super::state::{CoreState, Shared};
use super::status;
use crate::base::error::Error;
use crate::spdk::Command;
use crate::spdk::target::{self, CommandSet, Io};
use crate::wire::Status;
use crate::wire::nvme::nvm::{RESERVATION_ACQUIRE, RESERVATION_REGISTER, RESERVATION_REPORT};
use crate::wire::nvme::{field, put};

/// The size of the header and of each entry of the extended Reservation Status data.
const ENTRY_BYTES: usize = 64;
const NO_CONTROLLER: u16 = u16::MAX;

/// Returns the data for the host.
pub async fn run(state: &CoreState, served: &Served, from: &Controller, io: &mut Io) -> Result<Vec<u8>, Status> {
    let command = io.command();
    if command.opcode() == RESERVATION_REPORT {
        return report(&state.shared, served, &command, io.buffer().len());
    }
    let (key, action, persists) = decode(&command, io)?;
    let apply = |reservation: &mut Reservation| {
        reservation.is_volatile = persists.map_or(reservation.is_volatile, |persists| !persists);
        reservation.apply(&from.host, key, action)
    };
    change(&state.shared, served, apply).await.map(|()| Vec::new())
}

/// The host's own key unless it is to be ignored, the action, and whether reservations are to persist from now on.
fn decode(command: &Command, io: &mut Io) -> Result<(Option<u64>, Action, Option<bool>), Status> {
    let (dword, opcode) = (command.0[10], command.opcode());
    let (kind, ignores_key, is_register) =
        (Kind((dword >> 8) as u8), dword & 1 << 3 != 0, opcode == RESERVATION_REGISTER);
    let has_second_key = is_register || opcode == RESERVATION_ACQUIRE;
    let keys = io.data(if has_second_key { 16 } else { 8 })?;
    let second = if has_second_key { field(keys, 8, 8) } else { 0 };
    let action = match (opcode, dword & 7) {
        _ if ignores_key && !is_register => return Err(Status::INVALID_FIELD),
        (RESERVATION_REGISTER, 0) => Action::Register { new_key: second },
        (RESERVATION_REGISTER, 1) => Action::Unregister,
        (RESERVATION_REGISTER, 2) => Action::Replace { new_key: second },
        (RESERVATION_ACQUIRE, 0) => Action::Acquire(kind),
        (RESERVATION_ACQUIRE, 1 | 2) => Action::Preempt { kind, victim_key: second },
        (_, 0) => Action::Release(kind),
        (_, 1) => Action::Clear,
        _ => return Err(Status::INVALID_FIELD),
    };
    let persists = match dword >> 30 {
        1 if is_register => return Err(Status::INVALID_FIELD),
        choice => (is_register && choice != 0).then_some(choice == 3),
    };
    Ok(((!ignores_key).then(|| field(keys, 0, 8)), action, persists))
}

/// Changes a volume's reservation, and tells the hosts that `apply` names. The caller must not count among the volume's
/// running commands.
pub async fn change(
    shared: &Shared,
    served: &Served,
    apply: impl FnOnce(&mut Reservation) -> Result<Vec<(HostId, Notice)>, Status>,
) -> Result<(), Status> {
    let (reservations, id) = (&served.live.reservations, served.id());
    let _turn = reservations.turn.lock().await;
    let mut new = reservations.look(Clone::clone);
    let notices = apply(&mut new)?;
    let notice_to = |controller: Arc<Controller>| {
        let (_, notice) = notices.iter().find(|(host, _)| *host == controller.registrant)?;
        (controller.admin.set == Some(CommandSet::Block)).then_some((controller, *notice))
    };
    let to_be_told = || shared.controllers().into_iter().filter_map(notice_to);
    let commit = async {
        if reservations.look(|old| *old == new) {
            return Ok(());
        }
        let bytes = serde_json::to_vec(&new).expect("a reservation is plain data");
        shared.pool.upgrade().ok_or(Error::Closed)?.set_setting(&Reservation::setting(id.nsid), Some(bytes)).await?;
        let preempted = to_be_told().filter(|(_, notice)| *notice == Notice::RegistrationPreempted);
        preempted.for_each(|(controller, _)| controller.preempt(id.nsid));
        reservations.publish(new);
        shared.on_each_core(async move |state| state.drain(id).await).await?;
        // The next holder must not build on what a crash could take back.
        if served.terms().write_cache { shared.flush().await } else { Ok(()) }
    };
    commit.await.map_err(|error| status::for_volume(&error))?;
    for (controller, notice) in to_be_told() {
        if served.terms().admits(&controller.host.nqn) && controller.note(notice, id.nsid) {
            let admin = controller.admin;
            let announce = async move |_| {
                target::announce_reservation_log(admin);
                Ok(())
            };
            // The call fails only when the reactors are stopping.
            let _ = shared.cores[controller.core].call(announce).await;
        }
    }
    Ok(())
}

fn report(shared: &Shared, served: &Served, command: &Command, room: usize) -> Result<Vec<u8>, Status> {
    // The Host Identifiers of fabrics have 128 bits, which only the extended data has room for.
    if command.0[11] & 1 == 0 {
        return Err(Status::HOST_ID_FORMAT);
    }
    let length = 4 * (command.0[10] as usize + 1);
    if length > room {
        return Err(Status::INVALID_DATA_LENGTH);
    }
    let (reservation, controllers) = (served.live.reservations.look(Clone::clone), shared.controllers());
    let mut data = vec![0; ENTRY_BYTES * (1 + reservation.registrants.len())];
    put(&mut data, 0, &reservation.generation.to_le_bytes());
    put(&mut data, 5, &(reservation.registrants.len() as u16).to_le_bytes());
    (data[4], data[9]) = (reservation.held.map_or(0, |(kind, _)| kind.0), (!reservation.is_volatile).into());
    for (entry, registrant) in data.chunks_mut(ENTRY_BYTES).skip(1).zip(&reservation.registrants) {
        let own =
            controllers.iter().rfind(|it| (it.admin.set, it.registrant) == (Some(CommandSet::Block), registrant.host));
        put(entry, 0, &own.map_or(NO_CONTROLLER, |controller| controller.admin.controller).to_le_bytes());
        entry[2] = reservation.is_holder(registrant.host).into();
        put(entry, 8, &registrant.key.to_le_bytes());
        put(entry, 16, &registrant.host_identifier);
    }
    data.truncate(length);
    Ok(data)
}
