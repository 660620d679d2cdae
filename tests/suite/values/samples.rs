//! The values of each field type: the extreme ones, and a few random ones.

use envelope_orm::Value;
use fastrand::Rng;

use super::fields::Field;

/// How many random values a pair gets.
const RANDOM: usize = 3;

const TEXTS: &[&str] = &[
    "a", "b", "A", "", "a ", " a", "?", "é", "€", "あ", "😀", "a\0b", "'\"\\\n", "abcde ", "01234", "1234", "1.50",
    "1e3", "null",
];

pub fn of(field: &dyn Field, column: &str, rng: &mut Rng) -> Vec<Value> {
    let text = |texts: &[&str]| Vec::from_iter(texts.iter().map(|text| Value::Text((*text).to_owned())));
    let mut values = match field.name() {
        "bool" => text(&["0", "1"]),
        "i16" | "i64" | "u64" => text(&[
            "0",
            "1",
            "-1",
            "24",
            "127",
            "256",
            "1234",
            "2024",
            "-32768",
            "8388608",
            "4294967295",
            "9007199254740993",
            "9223372036854775807",
            "-9223372036854775808",
            "9223372036854775808",
            "18446744073709551615",
        ]),
        "f32" | "f64" | "decimal" => text(&[
            "0",
            "0.001",
            "-0.002",
            "0.1",
            "-1.005",
            "1.23456789",
            "1234",
            "999.99995",
            "999999.995",
            "0.30000000000000004",
            "12345678901234567.89",
            "79228162514264337593543950335",
            "0.0000000000000000000000000001",
            "3.4e38",
            "1e-45",
            "1.7976931348623157e308",
            "5e-324",
            "NaN",
            "inf",
            "-inf",
        ]),
        "string" => text(&texts_for(column)),
        "bytes" => [&b""[..], b"\0", b"ab", b"ab\0", b"ab ", b"12", b"\xff'\\", &[7; 14], &[7; 16], &[7; 17]]
            .map(|bytes| Value::Bytes(bytes.to_vec()))
            .to_vec(),
        "time" => text(&["00:00", "13:05:00.25", "13:05:00.123456789", "23:59:59", "23:59:59.999999999"]),
        "date" | "datetime" | "timestamp" => text(&[
            "2024-02-29 13:05:00",
            "2024-03-01 00:00:00.25",
            "2024-03-02 23:59:59.999999999",
            "1970-01-01",
            "1969-12-31 23:59:59.5",
            "2038-01-19 03:14:08",
            "0001-01-01",
            "0000-02-29",
            "9999-12-31 23:59:59.999999",
            "20245-01-01",
            "-0044-03-15",
            "-5000-01-01",
            "262142-12-31",
        ]),
        "uuid" => text(&[
            &"0".repeat(32),
            &"f".repeat(32),
            "12345678123412341234123456789012",
            "1234567812341234123412345678e012",
        ]),
        _ => text(&[
            "null",
            "1",
            "2.0",
            "[]",
            "\"é\"",
            "\"😀\"",
            "\"a\\u0000\"",
            "1e300",
            "18446744073709551615",
            "[0.1,1e-7,1.0]",
            r#"{"b":{"z":1,"aa":[true]},"a":"\\\""}"#,
        ]),
    };
    values.extend((0..RANDOM).filter_map(|_| random(field.name(), rng)));
    values.iter().filter_map(|value| field.adopt(value)).collect()
}

fn random(field: &str, rng: &mut Rng) -> Option<Value> {
    let seconds = rng.i64(0..1 << 31);
    Some(match field {
        "i16" | "i64" | "u64" => Value::Int(rng.i64(..) >> rng.u32(..64)),
        "f32" | "f64" => Value::Float(rng.f64().sqrt() * 10_f64.powi(rng.i32(-4..8))),
        "decimal" => Value::Decimal(format!("{}.{}", rng.i64(..) >> rng.u32(..64), rng.u32(..) >> rng.u32(..32))),
        "bytes" => Value::Bytes((0..rng.usize(..18)).map(|_| rng.u8(..)).collect()),
        "time" => Value::Time(rng.i64(0..86_400_000_000_000)),
        "date" | "datetime" | "timestamp" => Value::Timestamp(seconds, rng.u32(..1_000_000_000)),
        "uuid" => Value::Uuid(rng.u128(..).to_be_bytes()),
        "json" => Value::Json(serde_json::json!([rng.f64() * 1e3, rng.char(' '..'\u{3000}')]).to_string()),
        _ => return None,
    })
}

/// Text in the forms that the column's type has, and some that it lacks.
fn texts_for(column: &str) -> Vec<&'static str> {
    let is = |starts: &[&str]| starts.iter().any(|start| column.to_lowercase().starts_with(start));
    let own: &[&str] = match () {
        () if column.ends_with("[]") => &["{}", "{1,2}", "{ 3 , NULL }", "{{1},{2}}", "{1"],
        () if is(&["bool", "bit(1)"]) => &["0", "1", "2"],
        () if is(&["bit(3)"]) => &["101", "000", "2"],
        () if is(&["int4range"]) => &["[1,3)", "[4,5]", "empty", "[2,1]"],
        () if is(&["interval"]) => &["1 day", "24 hours", "-1 mon +2 sec", "P1Y"],
        () if is(&["inet6"]) => &["::1", "2001:DB8:0:0:0:0:0:1", "::ffff:10.0.0.1"],
        () if is(&["inet", "cidr"]) => &["10.0.0.1", "10.0.0.2/32", "10.0.0.0/8", "2001:DB8::1", "10.0.0.256"],
        () if is(&["timetz"]) => &["13:05:00+02", "13:05+00", "25:00+00"],
        () if is(&["timestamp", "date"]) => &[
            "2024-02-29",
            "2024-03-01 13:05:00.25",
            "2024-03-02T13:05:00+01:00",
            "infinity",
            "-infinity",
            "2023-02-29",
        ],
        () if is(&["time"]) => &["13:05:00", "13:06", "13:07:00.75"],
        () if is(&["uuid"]) => &["00000000-0000-4000-8000-00000000000a", "0000000000004000800000000000000B"],
        () if is(&["json"]) => &["[1, 2]", "{\"b\":1,  \"a\":2}", "1.50", "\"😀\"", "{"],
        () if is(&["mood", "enum", "set"]) => &["sad", "glad", "GLAD", "it's", "glad,sad", "1", ""],
        () if is(&[
            "tinyint", "small", "medium", "int", "big", "bit", "year", "real", "float", "double", "numeric", "dec",
            "money",
        ]) =>
        {
            &["0", "1", "2024", "01234", "-1", "0.001", "1.005", "NaN", "Infinity", "99999999999999999999999"]
        }
        () => return TEXTS.to_vec(),
    };
    [own, &["x"]].concat()
}
