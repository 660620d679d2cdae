//! A hierarchy of payments. Change `joined` to `single_table` or `table_per_class`, and the rest stays as it is.

use envelope_orm::prelude::*;

#[entity(inheritance = joined, abstract)]
#[derive(Debug, Default)]
struct Payment {
    #[id(generated)]
    id: i64,
    cents: i64,
}

#[entity]
#[derive(Debug, Default)]
struct CardPayment {
    #[extends]
    payment: Payment,
    last_digits: String,
}

#[entity]
#[derive(Debug, Default)]
struct Transfer {
    #[extends]
    payment: Payment,
    iban: String,
}

#[tokio::main]
async fn main() -> envelope_orm::Result<()> {
    let db = Database::connect("sqlite::memory:", model![Payment, CardPayment, Transfer]).await?;
    db.create_schema().await?;

    let mut uow = db.unit_of_work();
    uow.add(CardPayment { payment: Payment { id: 0, cents: 1250 }, last_digits: "4242".into() });
    uow.add(Transfer { payment: Payment { id: 0, cents: 90_000 }, iban: "DE02 1203 0000 0000 2020 51".into() });
    uow.commit().await?;

    let mut uow = db.unit_of_work();
    for payment in uow.query::<Payment>().order_by(Payment::CENTS.desc()).all().await? {
        let means: String = match_class!(uow, payment, {
            CardPayment(card) => format!("the card ending in {}", uow[card].last_digits),
            Transfer(transfer) => format!("a transfer from {}", uow[transfer].iban),
            _ => "other means".to_owned(),
        });
        println!("{} cents by {means}", uow[payment].cents);
    }
    println!("Statements: {}", uow.statements());
    Ok(())
}
