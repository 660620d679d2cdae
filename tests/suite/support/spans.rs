//! Records what Envelope traces on this thread.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Once};

use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::LookupSpan;

pub type Fields = BTreeMap<String, String>;
type Log = Arc<Mutex<Vec<Fields>>>;

thread_local! {
    static LOG: std::cell::RefCell<Option<Log>> = const { std::cell::RefCell::new(None) };
}

pub struct Spans(Log);

impl Spans {
    /// One subscriber serves all tests, because tracing caches for the whole process whether a span is wanted.
    pub fn record() -> Self {
        static INSTALL: Once = Once::new();
        INSTALL.call_once(|| {
            tracing::subscriber::set_global_default(tracing_subscriber::registry().with(Recorder)).unwrap()
        });
        let log = Log::default();
        LOG.set(Some(log.clone()));
        Self(log)
    }

    /// The spans and events so far. Each has its own name under `name`, and its parent's under `parent`.
    pub fn all(&self) -> Vec<Fields> {
        self.0.lock().unwrap().clone()
    }

    /// The text of the statements that start with `verb`.
    pub fn sql(&self, verb: &str) -> Vec<String> {
        self.all()
            .into_iter()
            .filter_map(|mut span| span.remove("db.query.text"))
            .filter(|text| text.starts_with(verb))
            .collect()
    }
}

struct Recorder;

struct Visitor<'a>(&'a mut Fields);

impl tracing::field::Visit for Visitor<'_> {
    fn record_str(&mut self, field: &tracing::field::Field, value: &str) {
        self.0.insert(field.name().into(), value.into());
    }

    fn record_debug(&mut self, field: &tracing::field::Field, value: &dyn std::fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}

fn append(fields: Fields) -> Option<(Log, usize)> {
    let log = LOG.with_borrow(Clone::clone)?;
    log.lock().unwrap().push(fields);
    let place = log.lock().unwrap().len() - 1;
    Some((log, place))
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Recorder {
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, context: Context<'_, S>) {
        let span = context.span(id).unwrap();
        let parent = span.parent().map_or("", |parent| parent.name());
        let mut fields = Fields::from([("name".into(), span.name().into()), ("parent".into(), parent.into())]);
        attributes.record(&mut Visitor(&mut fields));
        append(fields).into_iter().for_each(|entry| span.extensions_mut().insert(entry));
    }

    fn on_record(&self, id: &Id, values: &Record<'_>, context: Context<'_, S>) {
        if let Some((log, place)) = context.span(id).unwrap().extensions().get::<(Log, usize)>() {
            values.record(&mut Visitor(&mut log.lock().unwrap()[*place]));
        }
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut fields = Fields::from([("name".into(), "event".into())]);
        event.record(&mut Visitor(&mut fields));
        append(fields);
    }
}
