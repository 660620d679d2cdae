//! Graph algorithms that never recurse, so a chain of any length fits the stack.

const UNSEEN: u32 = u32::MAX;

/// A list of numbered arcs, indexed by the vertex that they leave.
pub(super) struct Digraph {
    starts: Vec<u32>,
    /// The head and the number of each arc.
    arcs: Vec<(u32, u32)>,
}

impl Digraph {
    /// Each arc is its tail, its head and a number of the caller's choice.
    pub(super) fn new(vertices: usize, arcs: impl Iterator<Item = (u32, u32, usize)> + Clone) -> Self {
        let mut starts = vec![0_u32; vertices + 2];
        arcs.clone().for_each(|(from, ..)| starts[from as usize + 2] += 1);
        (2..starts.len()).for_each(|vertex| starts[vertex] += starts[vertex - 1]);
        let mut sorted = vec![(0, 0); starts[vertices + 1] as usize];
        for (from, to, number) in arcs {
            let next = &mut starts[from as usize + 1];
            sorted[*next as usize] = (to, number as u32);
            *next += 1;
        }
        starts.pop();
        Self { starts, arcs: sorted }
    }

    pub(super) fn vertices(&self) -> usize {
        self.starts.len() - 1
    }

    pub(super) fn leaving(&self, vertex: u32) -> &[(u32, u32)] {
        &self.arcs[self.starts[vertex as usize] as usize..self.starts[vertex as usize + 1] as usize]
    }

    pub(super) fn in_degrees(&self) -> Vec<u32> {
        let mut degrees = vec![0; self.vertices()];
        self.arcs.iter().for_each(|&(to, _)| degrees[to as usize] += 1);
        degrees
    }

    /// Whether the vertices can be taken away one by one, each without an incoming arc.
    pub(super) fn is_acyclic(&self) -> bool {
        let mut waiting = self.in_degrees();
        let (mut open, mut taken) = (Vec::new(), 0);
        for start in 0..self.vertices() as u32 {
            open.extend((waiting[start as usize] == 0).then_some(start));
            while let Some(vertex) = open.pop() {
                (waiting[vertex as usize], taken) = (UNSEEN, taken + 1);
                for &(to, _) in self.leaving(vertex) {
                    waiting[to as usize] -= 1;
                    open.extend((waiting[to as usize] == 0).then_some(to));
                }
            }
        }
        taken == self.vertices()
    }

    /// For each vertex, one that stands for its strongly connected component, by Tarjan's method.
    pub(super) fn components(&self) -> Vec<u32> {
        let mut component = vec![UNSEEN; self.vertices()];
        // A vertex's place among the unassigned ones serves as its number.
        let mut low = vec![UNSEEN; self.vertices()];
        let mut unassigned: Vec<u32> = Vec::new();
        let mut path: Vec<(u32, u32, u32)> = Vec::new();
        for root in 0..self.vertices() as u32 {
            let mut entering = (low[root as usize] == UNSEEN).then_some(root);
            loop {
                if let Some(vertex) = entering.take() {
                    low[vertex as usize] = unassigned.len() as u32;
                    path.push((vertex, unassigned.len() as u32, 0));
                    unassigned.push(vertex);
                }
                let Some((vertex, place, followed)) = path.last_mut() else { break };
                let at = *vertex as usize;
                match self.leaving(*vertex).get(*followed as usize) {
                    Some(&(to, _)) if low[to as usize] == UNSEEN => entering = Some(to),
                    Some(&(to, _)) => {
                        if component[to as usize] == UNSEEN {
                            low[at] = low[at].min(low[to as usize]);
                        }
                        *followed += 1;
                    }
                    None => {
                        if low[at] == *place {
                            unassigned.drain(*place as usize..).for_each(|member| component[member as usize] = *vertex);
                        }
                        path.pop();
                    }
                }
            }
        }
        component
    }

    /// The numbers of the arcs around one cycle. Every vertex that `start` leads to must have an arc that leaves it.
    pub(super) fn cycle_from(&self, start: u32) -> Vec<usize> {
        let mut visited = vec![UNSEEN; self.vertices()];
        let (mut walk, mut vertex) = (Vec::new(), start);
        while let (UNSEEN, Some(&(to, number))) = (visited[vertex as usize], self.leaving(vertex).first()) {
            visited[vertex as usize] = walk.len() as u32;
            walk.push(number as usize);
            vertex = to;
        }
        walk.split_off((visited[vertex as usize] as usize).min(walk.len()))
    }
}
