// The client of one mapping. Each mapping's module includes this file.

pub struct TypedClient {
    uow: UnitOfWork,
    handles: BTreeMap<Name, Box<dyn Any>>,
    /// The name behind each handle that was ever seen, by its hash.
    names: BTreeMap<u64, Name>,
}

pub struct Auditor(Trouble);

#[async_trait]
impl Listener for Auditor {
    async fn before_flush(&self, uow: &mut UnitOfWork, changes: &Changes) -> Result<()> {
        changes.inserted::<Picture>().for_each(|picture| uow[picture].n += LISTENER_STEP);
        Ok(())
    }

    async fn after_flush(&self, uow: &mut UnitOfWork, changes: &Changes) -> Result<()> {
        for picture in changes.inserted::<Picture>() {
            uow.add(Audit { id: 0, serial: uow[picture].serial });
        }
        self.0.strike().await
    }
}

impl TypedClient {
    fn handle<T: 'static>(&self, name: Name) -> Handle<T> {
        *self.handles[&name].downcast_ref().unwrap()
    }

    fn reference<T: Entity<Key = i64>>(&self, target: Target) -> Ref<T> {
        match target {
            Target::Handle(name) => self.handle::<T>(name).into(),
            Target::Key(_, key) => Ref::from_key(key),
        }
    }

    fn serials<'r, T: Entity<Key = i64> + Deref<Target = Base>>(
        &self,
        kind: Kind,
        references: impl IntoIterator<Item = &'r Ref<T>>,
        names: &Names,
    ) -> Value {
        let name = |reference: &Ref<T>| {
            // An assigned key is the serial number.
            let by_key = |key| names.get(&(kind, key)).map_or(key, |name| name.0);
            match (reference.handle(), reference.key()) {
                (Some(handle), _) if self.names.contains_key(&hash(handle)) => self.names[&hash(handle)].0,
                (Some(handle), None) if self.uow[handle].serial != 0 => self.uow[handle].serial,
                (Some(handle), None) => by_key(self.uow[handle].id),
                (_, key) => by_key(key.unwrap()),
            }
        };
        references.into_iter().map(name).collect()
    }

    fn members<T>(&self, related: Result<impl IntoIterator<Item = Handle<T>>>) -> Option<BTreeSet<Name>> {
        match related {
            Ok(members) => Some(members.into_iter().map(|member| self.names[&hash(member)]).collect()),
            Err(error) if error.kind() == ErrorKind::NotLoaded => None,
            Err(error) => panic!("{error}"),
        }
    }

    fn observe_associations(&self, name: Name, shown: &mut Shown, names: &Names) {
        let uow = &self.uow;
        let mut members = Vec::new();
        let mut fields = Vec::new();
        match name.kind() {
            Kind::Cart => {
                let cart = self.handle::<Cart>(name);
                fields.extend(uow[cart].note.get().map(|&note| (Field::Note, vec![note])));
                fields.extend(uow[cart].list.get().map(|list| (Field::List, list.clone())));
                fields.extend(uow[cart].picks.get().map(|picks| (Field::Picks, self.serials(Kind::Tag, picks, names))));
                fields.push((Field::Cover, self.serials(Kind::Picture, &uow[cart].cover, names)));
                members.push((Kind::Item, self.members(uow.related(cart, Cart::ITEMS))));
                members.push((Kind::Label, self.members(uow.related(cart, Cart::LABELS))));
                members.push((Kind::Tag, self.members(uow.related(cart, Cart::TAGS))));
                members.push((Kind::Receipt, self.members(uow.related(cart, Cart::RECEIPT))));
            }
            Kind::Item => {
                let item = self.handle::<Item>(name);
                let cart = self.serials(Kind::Cart, &uow[item].cart, names);
                if let Ok(Some(related)) = uow.related(item, Item::CART) {
                    assert_eq!(cart, self.serials(Kind::Cart, [&Ref::<Cart>::from(related)], names), "{name:?}");
                }
                fields.push((Field::Cart, cart));
            }
            Kind::Receipt => {
                fields.push((Field::Cart, self.serials(Kind::Cart, &uow[self.handle::<Receipt>(name)].payer, names)));
            }
            Kind::Tag => members.push((Kind::Cart, self.members(uow.related(self.handle::<Tag>(name), Tag::CARTS)))),
            Kind::Label | Kind::Picture => {}
        }
        shown.fields.extend(fields);
        shown.members.extend(members.into_iter().filter_map(|(kind, members)| Some((kind, members?))));
    }
}

#[async_trait(?Send)]
impl Client for TypedClient {
    fn uow(&mut self) -> &mut UnitOfWork {
        &mut self.uow
    }

    fn observe(&mut self, names: &Names) -> Result<BTreeMap<Name, Shown>, String> {
        let mut names = names.clone();
        let mut all = BTreeMap::new();
        for kind in KINDS {
            typed!(kind, T => {
                for handle in self.uow.tracked::<T>() {
                    let entity = &self.uow[handle];
                    let name = Name(entity.serial);
                    let shown = Shown {
                        handle: hash(handle),
                        key: entity.id,
                        version: entity.version,
                        fields: BTreeMap::from([(Field::Number, vec![entity.n])]),
                        members: BTreeMap::new(),
                    };
                    if entity.serial == 0 || all.insert(name, shown).is_some() {
                        return Err(format!("the {kind:?} with the key {} has the serial {}", entity.id, entity.serial));
                    }
                    names.entry((kind, entity.id)).or_insert(name);
                    self.handles.insert(name, Box::new(handle));
                    self.names.insert(hash(handle), name);
                }
            });
        }
        all.iter_mut().for_each(|(&name, shown)| self.observe_associations(name, shown, &names));
        Ok(all)
    }

    fn conflicted(&self) -> Vec<(Kind, i64)> {
        let mut keys = Vec::new();
        for kind in KINDS {
            typed!(kind, T => keys.extend(self.uow.conflicted::<T>().into_iter().map(|row| (kind, self.uow[row].id))));
        }
        keys
    }

    fn add(&mut self, name: Name, key: i64, number: i64) {
        if name.kind() == Kind::Cart {
            let (note, list, picks) = (Lazy::new(0), Lazy::new(Vec::new()), Lazy::new(Vec::new()));
            let cart = self.uow.add(Cart { base: Base::new(name, key, number), note, list, picks, ..Cart::default() });
            self.handles.insert(name, Box::new(cart));
            return;
        }
        typed!(name.kind(), T => {
            let handle = self.uow.add(new!(T { base: Base::new(name, key, number) }));
            self.handles.insert(name, Box::new(handle));
        });
    }

    fn borrow(&mut self, name: Name) {
        typed!(name.kind(), T => _ = self.uow.get_mut(self.handle::<T>(name)));
    }

    fn set(&mut self, name: Name, field: Field, value: &[i64]) {
        match field {
            Field::Number => typed!(name.kind(), T => self.uow.get_mut(self.handle::<T>(name)).unwrap().n = value[0]),
            Field::Note => self.uow.get_mut(self.handle::<Cart>(name)).unwrap().note.set(value[0]),
            _ => self.uow.get_mut(self.handle::<Cart>(name)).unwrap().list.set(value.to_vec()),
        }
    }

    fn point(&mut self, name: Name, field: Field, targets: &[Target]) {
        let first = targets.first().copied();
        match (name.kind(), field) {
            (_, Field::Picks) => {
                let picks = targets.iter().map(|&tag| self.reference(tag)).collect();
                self.uow.get_mut(self.handle::<Cart>(name)).unwrap().picks.set(picks);
            }
            (Kind::Cart, _) => {
                self.uow.get_mut(self.handle::<Cart>(name)).unwrap().cover = first.map(|cover| self.reference(cover))
            }
            (Kind::Item, _) => {
                self.uow.get_mut(self.handle::<Item>(name)).unwrap().cart = first.map(|cart| self.reference(cart))
            }
            _ => self.uow.get_mut(self.handle::<Receipt>(name)).unwrap().payer = first.map(|cart| self.reference(cart)),
        }
    }

    fn pick(&mut self, cart: Name, tag: Option<Target>) {
        let tag = tag.map(|tag| self.reference(tag));
        let picks = self.uow.get_mut(self.handle::<Cart>(cart)).unwrap().picks.get_mut().unwrap();
        match tag {
            Some(tag) => picks.push(tag),
            None => drop(picks.pop()),
        }
    }

    fn link(&mut self, owner: Name, member: Name, wanted: bool) -> Result<()> {
        macro_rules! link {
            ($owner:ident :: $collection:ident, $member:ident) => {{
                let owner = self.handle::<$owner>(owner);
                let member = self.handle::<$member>(member);
                match wanted {
                    true => self.uow.link(owner, $owner::$collection, member),
                    false => self.uow.unlink(owner, $owner::$collection, member),
                }
            }};
        }
        match member.kind() {
            Kind::Item => link!(Cart::ITEMS, Item),
            Kind::Label => link!(Cart::LABELS, Label),
            Kind::Tag => link!(Cart::TAGS, Tag),
            _ => link!(Tag::CARTS, Cart),
        }
    }

    fn remove(&mut self, name: Name) {
        typed!(name.kind(), T => self.uow.remove(self.handle::<T>(name)));
    }

    fn remove_by_key(&mut self, kind: Kind, key: i64) {
        typed!(kind, T => self.uow.remove_by_key::<T>(key));
    }

    fn raise_version(&mut self, name: Name) -> Result<()> {
        typed!(name.kind(), T => self.uow.raise_version(self.handle::<T>(name)))
    }

    fn evict(&mut self, name: Name) -> Result<()> {
        typed!(name.kind(), T => self.uow.evict(self.handle::<T>(name)))
    }

    fn set_filter(&mut self) {
        self.uow.set_default_filter("shown", Base::N.of::<Item>().ne(HIDDEN)).unwrap();
    }

    fn resolve(&mut self, name: Name, resolution: Resolution) -> Result<()> {
        typed!(name.kind(), T => self.uow.resolve(self.handle::<T>(name), resolution))
    }

    fn take_their_number(&mut self, name: Name) -> Result<()> {
        typed!(name.kind(), T => self.uow.take_theirs(self.handle::<T>(name), Base::N))
    }

    async fn find(&mut self, kind: Kind, key: i64) -> Result<bool> {
        typed!(kind, T => Ok(self.uow.find::<T>(key).await?.is_some()))
    }

    async fn query(&mut self, kind: Kind, with_graph: bool) -> Result<Vec<i64>> {
        if kind == Kind::Cart && with_graph {
            let graph = graph!(Cart { note, list, picks, cover, items, labels, tags, receipt });
            let carts = self.uow.query::<Cart>().load_graph(graph).all().await?;
            return Ok(carts.into_iter().map(|cart| self.uow[cart].serial).collect());
        }
        typed!(kind, T => Ok(self.uow.query::<T>().all().await?.into_iter().map(|row| self.uow[row].serial).collect()))
    }

    async fn load(&mut self, name: Name, part: Part) -> Result<()> {
        macro_rules! load {
            ($owner:ident :: $attribute:ident) => {
                self.uow.load(self.handle::<$owner>(name), $owner::$attribute).await.map(drop)
            };
        }
        match part {
            Part::Field(Field::Note) => load!(Cart::NOTE),
            Part::Field(Field::List) => load!(Cart::LIST),
            Part::Field(Field::Picks) => load!(Cart::PICKS),
            Part::Field(Field::Cover) => load!(Cart::COVER),
            Part::Field(_) => load!(Item::CART),
            Part::Members(Kind::Item) => load!(Cart::ITEMS),
            Part::Members(Kind::Label) => load!(Cart::LABELS),
            Part::Members(Kind::Tag) => load!(Cart::TAGS),
            Part::Members(Kind::Receipt) => load!(Cart::RECEIPT),
            Part::Members(_) => load!(Tag::CARTS),
        }
    }

    async fn refresh(&mut self, name: Name) -> Result<()> {
        typed!(name.kind(), T => self.uow.refresh(self.handle::<T>(name)).await)
    }

    async fn lock(&mut self, name: Name) -> Result<()> {
        typed!(name.kind(), T => self.uow.lock(self.handle::<T>(name), Lock::EXCLUSIVE).await)
    }

    async fn copy(&mut self, cart: Name) -> Result<serde_json::Value> {
        let copy = self.uow.copy(self.handle::<Cart>(cart), graph!(Cart { n, list, items { n } })).await?;
        Ok(serde_json::from_str(&copy.to_json()).unwrap())
    }

    async fn merge(&mut self, copy: serde_json::Value) -> Result<()> {
        let copy = Detached::<Cart>::from_json(&copy.to_string())?;
        self.uow.merge(copy, graph!(Cart { n, list, items { n } })).await.map(drop)
    }

    async fn update_all(&mut self, kind: Kind, from: i64, to: i64) -> Result<u64> {
        typed!(kind, T => self.uow.query::<T>().filter(Base::N.eq(from)).set(Base::N, to).update_all().await)
    }

    async fn delete_all(&mut self, name: Name) -> Result<u64> {
        typed!(name.kind(), T => self.uow.query::<T>().filter(Base::SERIAL.eq(name.0)).delete_all().await)
    }

    async fn upsert(&mut self, name: Name, key: i64, number: i64) -> Result<()> {
        typed!(name.kind(), T => self.uow.upsert([new!(T { base: Base::new(name, key, number) })]).await.map(drop))
    }
}

impl Base {
    fn new(name: Name, key: i64, number: i64) -> Self {
        Self { id: key, version: 0, serial: name.0, n: number }
    }
}
