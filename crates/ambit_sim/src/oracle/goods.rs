//! Coins are conserved, and each payment took effect as often as its submitter was told.

use bevy_ambit::Level;

use super::Masters;
use crate::{
    Failure,
    game::components::Purse,
    ledger::{Ledger, Payment, Status},
};

/// Whether no crash can excuse its absence.
fn is_owed(payment: &Payment, ledger: &Ledger) -> bool {
    let is_promised = payment.level == Level::Exact || payment.applied.is_empty();
    (payment.status == Status::Accepted && is_promised)
        || payment.applied.iter().any(|stamp| ledger.is_durable(*stamp))
}

pub fn check(masters: &Masters, ledger: &Ledger) -> Result<(), Failure> {
    let mut receipts = vec![0; ledger.payments.len()];
    let mut coins = 0;
    for (id, master) in masters {
        let Some(purse) = master.entity.get::<Purse>() else { continue };
        coins += purse.coins;
        for &number in &purse.receipts {
            let Some(count) = receipts.get_mut(number as usize) else {
                let detail = format!("the master of {id} has what was written to a replica");
                return Err(Failure::new("replica's write on a master", detail));
            };
            *count += 1;
        }
    }

    let mut minted = 0;
    for (number, (payment, found)) in ledger.payments.iter().zip(receipts).enumerate() {
        let source = if payment.player.is_some() { "action" } else { "system's write" };
        let problem = match found {
            0 if is_owed(payment, ledger) => "lost",
            0 => continue,
            _ if found > payment.receipts => "doubled",
            _ if found < payment.receipts => "partial",
            _ if payment.status == Status::Rejected => "rejected but applied",
            _ => {
                minted += payment.minted;
                continue;
            }
        };
        let Payment { what, status, receipts, .. } = payment;
        let detail =
            format!("payment {number} ({what}) is {status:?}, with {found} of {receipts} receipts");
        return Err(Failure::new(format!("{problem} {source}"), detail));
    }
    if coins != minted {
        return Err(Failure::new("coins not conserved", format!("{minted} have become {coins}")));
    }
    Ok(())
}

pub fn check_outcomes(ledger: &Ledger) -> Result<(), Failure> {
    match ledger.payments.iter().position(|payment| payment.status == Status::Pending) {
        Some(number) => {
            let detail = format!("payment {number} ({})", ledger.payments[number].what);
            Err(Failure::new("no outcome", detail))
        }
        None => Ok(()),
    }
}
