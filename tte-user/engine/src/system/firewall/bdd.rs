//! Sets of packets, as reduced ordered binary decision diagrams (Bryant, 1986), with a bound on the work.

use rustc_hash::FxHashMap;

/// The most variables in use. It bounds the depth of recursion.
const MAX_VARIABLES: usize = 4096;

/// A set of packets, or a bit that is set in just those packets. Equal sets are equal values.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Bdd(u32);

impl Bdd {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self(1);

    pub fn constant(value: bool) -> Self {
        Self(value.into())
    }

    /// The bits of some bytes, the highest of each first.
    pub fn bits(bytes: &[u8]) -> Vec<Self> {
        (0..bytes.len() * 8).map(|position| Self::constant(bit(bytes, position))).collect()
    }
}

/// A bit of some bytes, counted from the highest of the first. It is clear past their end.
pub fn bit(bytes: &[u8], position: usize) -> bool {
    bytes.get(position / 8).is_some_and(|byte| byte & 0x80 >> (position % 8) != 0)
}

/// One unknown bit. The values of a group are interleaved bit by bit, which keeps comparing them cheap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Variable {
    pub group: u16,
    pub bit: u32,
    /// Which value of the group.
    pub slot: u16,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Node {
    variable: Variable,
    clear: Bdd,
    set: Bdd,
}

/// The nodes of all sets. Once [`Self::is_exhausted`], results mean nothing.
pub struct Diagrams {
    nodes: Vec<Node>,
    ids: FxHashMap<Node, Bdd>,
    choices: FxHashMap<[Bdd; 3], Bdd>,
    variables: usize,
    steps_left: usize,
}

impl Diagrams {
    pub fn new(steps: usize) -> Self {
        let variable = Variable { group: u16::MAX, bit: u32::MAX, slot: u16::MAX };
        let nodes = [Bdd::NONE, Bdd::ALL].map(|end| Node { variable, clear: end, set: end }).into();
        Self {
            nodes,
            ids: FxHashMap::default(),
            choices: FxHashMap::default(),
            variables: 0,
            steps_left: steps,
        }
    }

    pub fn is_exhausted(&self) -> bool {
        self.steps_left == 0
    }

    /// Counts work that is done elsewhere, and tells whether more may be done.
    pub fn spend(&mut self, steps: usize) -> bool {
        self.steps_left = self.steps_left.saturating_sub(steps);
        !self.is_exhausted()
    }

    pub fn variable(&mut self, variable: Variable) -> Bdd {
        let before = self.nodes.len();
        let bdd = self.node(Node { variable, clear: Bdd::NONE, set: Bdd::ALL });
        self.variables += self.nodes.len() - before;
        if self.variables > MAX_VARIABLES {
            self.steps_left = 0;
        }
        bdd
    }

    fn node(&mut self, node: Node) -> Bdd {
        if node.clear == node.set {
            return node.set;
        }
        *self.ids.entry(node).or_insert_with(|| {
            self.nodes.push(node);
            Bdd(self.nodes.len() as u32 - 1)
        })
    }

    fn top(&self, bdd: Bdd) -> Node {
        self.nodes[bdd.0 as usize]
    }

    /// `then` for the packets of `condition`, and `otherwise` for the rest.
    pub fn choose(&mut self, condition: Bdd, then: Bdd, otherwise: Bdd) -> Bdd {
        match (condition, then, otherwise) {
            (Bdd::ALL, ..) => return then,
            (Bdd::NONE, ..) => return otherwise,
            (_, Bdd::ALL, Bdd::NONE) => return condition,
            _ if then == otherwise => return then,
            _ => {}
        }
        let key = [condition, then, otherwise];
        if let Some(&known) = self.choices.get(&key) {
            return known;
        }
        if !self.spend(1) {
            return Bdd::NONE;
        }
        let (a, b, c) = (self.top(condition), self.top(then), self.top(otherwise));
        let variable = a.variable.min(b.variable).min(c.variable);
        let split = |bdd, top: Node| if top.variable == variable { (top.clear, top.set) } else { (bdd, bdd) };
        let (a, b, c) = (split(condition, a), split(then, b), split(otherwise, c));
        let node = Node { variable, clear: self.choose(a.0, b.0, c.0), set: self.choose(a.1, b.1, c.1) };
        let result = self.node(node);
        self.choices.insert(key, result);
        result
    }

    pub fn and(&mut self, one: Bdd, other: Bdd) -> Bdd {
        self.choose(one, other, Bdd::NONE)
    }

    pub fn or(&mut self, one: Bdd, other: Bdd) -> Bdd {
        self.choose(one, Bdd::ALL, other)
    }

    pub fn without(&mut self, one: Bdd, other: Bdd) -> Bdd {
        self.choose(other, Bdd::NONE, one)
    }

    pub fn not(&mut self, bdd: Bdd) -> Bdd {
        self.without(Bdd::ALL, bdd)
    }

    pub fn xor(&mut self, one: Bdd, other: Bdd) -> Bdd {
        if one == other {
            return Bdd::NONE;
        }
        let inverse = self.not(other);
        self.choose(one, inverse, other)
    }

    /// [`Self::choose`] for each bit of two values.
    pub fn choose_bits(&mut self, condition: Bdd, then: &[Bdd], otherwise: &[Bdd]) -> Vec<Bdd> {
        let then = then.iter().copied().chain(std::iter::repeat(Bdd::NONE));
        then.zip(otherwise).map(|(then, &otherwise)| self.choose(condition, then, otherwise)).collect()
    }

    /// The packets in which two values differ.
    pub fn differ(&mut self, one: &[Bdd], other: &[Bdd]) -> Bdd {
        one.iter().zip(other).rev().fold(Bdd::NONE, |rest, (&one, &other)| {
            let here = self.xor(one, other);
            self.or(here, rest)
        })
    }

    /// The packets in which a big-endian value is from `low` to `high`.
    pub fn within(&mut self, bits: &[Bdd], low: &[u8], high: &[u8]) -> Bdd {
        let shared = (0..bits.len()).take_while(|&at| bit(low, at) == bit(high, at)).count();
        let (mut above, mut below) = (Bdd::ALL, Bdd::ALL);
        for (at, &own) in bits.iter().enumerate().skip(shared).rev() {
            above = if bit(low, at) { self.and(own, above) } else { self.or(own, above) };
            below = if bit(high, at) { self.choose(own, below, Bdd::ALL) } else { self.without(below, own) };
        }
        let rest = self.and(above, below);
        (0..shared).rev().fold(rest, |rest, at| match bit(low, at) {
            true => self.and(bits[at], rest),
            false => self.without(rest, bits[at]),
        })
    }

    /// The packets that agree with some packet of `bdd` in the variables that are kept.
    pub fn project(&mut self, bdd: Bdd, keep: &impl Fn(Variable) -> bool) -> Bdd {
        self.project_with(bdd, keep, &mut FxHashMap::default())
    }

    fn project_with(
        &mut self,
        bdd: Bdd,
        keep: &impl Fn(Variable) -> bool,
        done: &mut FxHashMap<Bdd, Bdd>,
    ) -> Bdd {
        if bdd <= Bdd::ALL || self.is_exhausted() {
            return bdd;
        }
        if let Some(&known) = done.get(&bdd) {
            return known;
        }
        self.spend(1);
        let Node { variable, clear, set } = self.top(bdd);
        let (clear, set) = (self.project_with(clear, keep, done), self.project_with(set, keep, done));
        let result =
            if keep(variable) { self.node(Node { variable, clear, set }) } else { self.or(clear, set) };
        done.insert(bdd, result);
        result
    }

    /// Fills in the first variables, for as long as `value` knows them.
    pub fn given(&self, mut bdd: Bdd, value: impl Fn(Variable) -> Option<bool>) -> Bdd {
        while bdd > Bdd::ALL {
            let top = self.top(bdd);
            let Some(is_set) = value(top.variable) else { break };
            bdd = if is_set { top.set } else { top.clear };
        }
        bdd
    }

    /// One packet of a set that is not empty.
    pub fn example(&self, mut bdd: Bdd) -> Example {
        let mut set = Vec::new();
        while bdd > Bdd::ALL {
            let top = self.top(bdd);
            set.extend((top.clear == Bdd::NONE).then_some(top.variable));
            bdd = if top.clear == Bdd::NONE { top.set } else { top.clear };
        }
        Example(set)
    }

    pub fn contains(&self, bdd: Bdd, example: &Example) -> bool {
        self.given(bdd, |variable| Some(example.0.binary_search(&variable).is_ok())) == Bdd::ALL
    }

    /// The first variable on which a set depends.
    pub fn variable_of(&self, bdd: Bdd) -> Variable {
        self.top(bdd).variable
    }
}

/// A packet, as the variables that are set in it, in order.
pub struct Example(Vec<Variable>);
