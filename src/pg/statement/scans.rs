//! The table scans of a finished plan: how each finds its rows, and what is asked of it.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, List, NodeTag, Oid, Plan, PlannedStmt, TargetEntry};

use crate::pg::{self, Expr, Value, cast, pointers, raw_pointers, vec};

/// How a scan finds its rows.
#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Sequential,
    Index(Oid),
    IndexOnly(Oid),
    /// Of one index, or of the first of several.
    Bitmap(Oid),
    /// By TID, or by sampling.
    Other,
}

impl Access {
    pub fn index(self) -> Option<Oid> {
        match self {
            Self::Index(index) | Self::IndexOnly(index) | Self::Bitmap(index) => Some(index),
            Self::Sequential | Self::Other => None,
        }
    }
}

/// Only the first rows of a scan are wanted, for a `LIMIT`, a `min` or a `max`.
#[derive(Clone, Copy)]
pub struct Top {
    pub rows: f64,
    /// The column that a node above picks them by, after reading them all. With `None` they are
    /// the first that the scan gives.
    pub sorted_by: Option<i16>,
}

/// How a condition bounds a column.
#[derive(Clone, Copy, PartialEq)]
pub enum Bound {
    Equal,
    Unequal,
    /// It is one of an array's elements.
    Among,
    Lower {
        is_strict: bool,
    },
    Upper {
        is_strict: bool,
    },
}

/// A condition that compares a column with something that is fixed during one pass.
pub struct Restriction<'m> {
    pub column: i16,
    pub bound: Bound,
    /// Whether the index tests it, and not the filter.
    pub is_indexed: bool,
    pub(super) operand: Expr<'m>,
    pub(super) column_type: Oid,
    /// The operand's value, once it is known.
    pub value: Option<Value<'m>>,
}

pub struct ScanNode<'m> {
    pub(super) id: i32,
    /// The relation with storage that it reads.
    pub heap: Oid,
    /// Scans of the partitions of one table have the same number here.
    pub family: i32,
    /// The name that `EXPLAIN` gives its kind.
    pub name: &'static str,
    pub access: Access,
    pub is_backward: bool,
    /// Whether its index is searched with a value from another node.
    pub is_probe: bool,
    /// Whether any of its conditions has such a value.
    pub has_parameters: bool,
    pub has_filter: bool,
    /// The rows that the planner expects of one whole pass.
    pub expected_rows: f64,
    pub top: Option<Top>,
    pub restrictions: Vec<Restriction<'m>>,
    /// The tests of a column that its filter has, with no operand. A test is SQL with `{}` for the
    /// column.
    pub tests: Vec<(i16, &'static str)>,
    /// The columns in all its conditions. Column 0 is the whole row.
    pub columns: Vec<i16>,
}

/// What the nodes above say of a node.
#[derive(Clone, Copy)]
struct Above {
    /// `sorted_by` is a position in the node's own targets, from 1.
    top: Option<Top>,
    family: Option<i32>,
}

/// The scans, in the order of the range table, and every relation in that.
///
/// # Safety
/// The plan is finished, and lasts for `'m`.
pub(super) unsafe fn describe<'m>(statement: *mut PlannedStmt) -> (Vec<ScanNode<'m>>, Vec<Oid>) {
    // SAFETY: the lists hold the nodes that their names say, and a subplan may be null.
    unsafe {
        let entries = pointers::<pg_sys::RangeTblEntry>((*statement).rtable);
        let mut walk = Walk { tables: vec::collect(entries.map(|it| it.relid)), found: Vec::new() };
        for plan in raw_pointers((*statement).subplans).chain([(*statement).planTree]) {
            walk.node(plan, Above { top: None, family: None });
        }
        walk.found.sort_by_key(|it| it.0);
        (vec::collect(walk.found.into_iter().map(|it| it.1)), walk.tables)
    }
}

struct Walk<'m> {
    tables: Vec<Oid>,
    found: Vec<(u32, ScanNode<'m>)>,
}

/// The column that the entry at `position` of `targets` is, if it is one.
///
/// # Safety
/// `targets` is a list of target entries.
unsafe fn column_at(targets: *mut List, position: i16) -> Option<pg_sys::Var> {
    // SAFETY: each entry has an expression.
    let entry = unsafe {
        Expr::from_raw(
            pointers::<TargetEntry>(targets).nth(usize::try_from(position - 1).ok()?)?.expr,
        )
    };
    entry.relabelled().unwrap_or(entry).var()
}

impl<'m> Walk<'m> {
    /// # Safety
    /// `plan` is null or a node of the plan.
    unsafe fn node(&mut self, plan: *mut Plan, above: Above) {
        pg::check_stack();
        // SAFETY: each arm reads the type that the tag names.
        unsafe {
            let Some(own) = plan.as_ref() else { return };
            // A node that passes rows on as they come passes on what is wanted of them too.
            let passed = above.top.and_then(|top| {
                let Some(position) = top.sorted_by else { return Some(top) };
                let var = column_at(own.targetlist, position)
                    .filter(|it| it.varno != pg_sys::INNER_VAR)?;
                Some(Top { sorted_by: Some(var.varattno), ..top })
            });
            let (mut top, mut family, mut inputs) = (None, None, null_mut());
            match own.type_ {
                NodeTag::T_Limit => top = Some(limit_of(&*plan.cast())),
                NodeTag::T_Sort => {
                    let sorted_by = Some(*(*plan.cast::<pg_sys::Sort>()).sortColIdx);
                    top = above
                        .top
                        .filter(|it| it.sorted_by.is_none())
                        .map(|it| Top { sorted_by, ..it });
                    family = above.family;
                }
                NodeTag::T_Agg => top = extreme_of(&*plan.cast()),
                NodeTag::T_Append | NodeTag::T_MergeAppend => {
                    inputs = match cast::<pg_sys::Append>(plan, NodeTag::T_Append) {
                        Some(append) => append.appendplans,
                        None => (*plan.cast::<pg_sys::MergeAppend>()).mergeplans,
                    };
                    (top, family) = (passed, above.family.or(Some(own.plan_node_id)));
                }
                NodeTag::T_Result
                | NodeTag::T_Gather
                | NodeTag::T_GatherMerge
                | NodeTag::T_IncrementalSort
                | NodeTag::T_Unique
                | NodeTag::T_WindowAgg => (top, family) = (passed, above.family),
                NodeTag::T_NestLoop | NodeTag::T_HashJoin | NodeTag::T_MergeJoin => {
                    top = passed.filter(|it| it.sorted_by.is_none());
                }
                NodeTag::T_SubqueryScan => {
                    let input = (*plan.cast::<pg_sys::SubqueryScan>()).subplan;
                    self.node(input, Above { top: passed, family: None });
                }
                NodeTag::T_CustomScan => inputs = (*plan.cast::<pg_sys::CustomScan>()).custom_plans,
                _ => self.scan(plan.cast(), passed, above.family),
            }
            // Partition-wise aggregation has an `Agg` between an `Append` and each scan.
            let family = family.or(above.family.filter(|_| own.type_ == NodeTag::T_Agg));
            for input in raw_pointers(inputs).chain([own.lefttree]) {
                self.node(input, Above { top, family });
            }
            self.node(own.righttree, Above { top: None, family: None });
        }
    }

    /// # Safety
    /// `scan` is a node of the plan, of any kind.
    unsafe fn scan(&mut self, scan: *mut pg_sys::Scan, top: Option<Top>, family: Option<i32>) {
        let (mut indexed, mut index_columns, mut direction) = (null_mut(), null_mut(), 1);
        // SAFETY: each arm reads the type that the tag names, and each of those starts with a `Scan`.
        unsafe {
            let plan = &*scan.cast::<Plan>();
            let (name, access) = match plan.type_ {
                NodeTag::T_SeqScan => ("Seq Scan", Access::Sequential),
                NodeTag::T_SampleScan => ("Sample Scan", Access::Other),
                NodeTag::T_TidScan => ("Tid Scan", Access::Other),
                NodeTag::T_TidRangeScan => ("Tid Range Scan", Access::Other),
                NodeTag::T_IndexScan => {
                    let own = &*scan.cast::<pg_sys::IndexScan>();
                    (indexed, direction) = (own.indexqualorig, own.indexorderdir);
                    ("Index Scan", Access::Index(own.indexid))
                }
                NodeTag::T_IndexOnlyScan => {
                    let own = &*scan.cast::<pg_sys::IndexOnlyScan>();
                    (indexed, direction) = (own.indexqual, own.indexorderdir);
                    index_columns = own.indextlist;
                    ("Index Only Scan", Access::IndexOnly(own.indexid))
                }
                NodeTag::T_BitmapHeapScan => {
                    indexed = (*scan.cast::<pg_sys::BitmapHeapScan>()).bitmapqualorig;
                    ("Bitmap Heap Scan", Access::Bitmap(first_index(plan.lefttree)))
                }
                _ => return,
            };
            // An index-only scan's variables are positions in its index.
            let in_table = |number: i16| match index_columns.is_null() {
                true => Some(number),
                false => column_at(index_columns, number).map(|it| it.varattno),
            };
            let (indexed, filter) =
                (vec::collect(Expr::all_in(indexed)), vec::collect(Expr::all_in(plan.qual)));
            let all =
                || indexed.iter().map(|&it| (it, true)).chain(filter.iter().map(|&it| (it, false)));
            let has_parameter = |it: &Expr| it.contains(&[NodeTag::T_Param, NodeTag::T_SubPlan]);
            let top = top.and_then(|top| match top.sorted_by {
                Some(number) => Some(Top { sorted_by: Some(in_table(number)?), ..top }),
                None => Some(top),
            });
            let node = ScanNode {
                id: plan.plan_node_id,
                heap: self.tables[(*scan).scanrelid as usize - 1],
                family: family.unwrap_or(plan.plan_node_id),
                name,
                access,
                is_backward: direction < 0,
                is_probe: indexed.iter().any(has_parameter),
                has_parameters: all().any(|it| has_parameter(&it.0)),
                has_filter: !filter.is_empty(),
                expected_rows: plan.plan_rows,
                tests: vec::collect(
                    filter
                        .iter()
                        .filter_map(|&it| test(it))
                        .filter_map(|it| Some((in_table(it.0)?, it.1))),
                ),
                top,
                restrictions: vec::collect(all().filter_map(|(clause, is_indexed)| {
                    let found = restriction(clause, is_indexed)?;
                    Some(Restriction {
                        column: in_table(found.column).filter(|&it| it > 0)?,
                        ..found
                    })
                })),
                columns: vec::collect(
                    all().flat_map(|it| it.0.vars()).filter_map(|it| in_table(it.varattno)),
                ),
            };
            vec::push(&mut self.found, ((*scan).scanrelid, node));
        }
    }
}

/// # Safety
/// `plan` is a node that gives a bitmap.
unsafe fn first_index(mut plan: *mut Plan) -> Oid {
    // SAFETY: such a node is one of these three, and the lists are not empty.
    unsafe {
        loop {
            let inputs = match (*plan).type_ {
                NodeTag::T_BitmapAnd => (*plan.cast::<pg_sys::BitmapAnd>()).bitmapplans,
                NodeTag::T_BitmapOr => (*plan.cast::<pg_sys::BitmapOr>()).bitmapplans,
                _ => return (*plan.cast::<pg_sys::BitmapIndexScan>()).indexid,
            };
            plan = raw_pointers(inputs).next().expect("an input");
        }
    }
}

/// # Safety
/// `limit` is a node of a plan.
unsafe fn limit_of(limit: &pg_sys::Limit) -> Top {
    let number = |node: *mut pg_sys::Node| {
        // SAFETY: each field is null or an expression of type `bigint`.
        let value = (!node.is_null()).then(|| unsafe { Expr::from_raw(node) })?.constant()?;
        Some(value.get::<i64>() as f64)
    };
    let rows = number(limit.limitCount).unwrap_or(limit.plan.plan_rows);
    Top { rows: rows + number(limit.limitOffset).unwrap_or(0.0), sorted_by: None }
}

/// What an `Agg` wants of its input, if it computes only the `min` or `max` of one column.
///
/// # Safety
/// `agg` is a node of a plan.
unsafe fn extreme_of(agg: &pg_sys::Agg) -> Option<Top> {
    let mut columns = Vec::new();
    // SAFETY: the walker takes a list of target entries, and passes its nodes.
    let has_other = unsafe {
        pg::any_node(agg.plan.targetlist.cast(), &mut |node| {
            let call = Some(node).filter(|&it| (*it).type_ == NodeTag::T_Aggref);
            let Some(call) = call.and_then(|it| Expr::from_raw(it).aggregate()) else {
                return false;
            };
            let is_extreme =
                matches!(pg::function_name(call.function).as_deref(), Some("min" | "max"));
            let column = call.arguments.first().and_then(|it| it.relabelled().unwrap_or(*it).var());
            columns.extend(column.map(|it| it.varattno));
            !is_extreme || column.is_none() || call.filter.is_some()
        })
    };
    let column = *columns.first().filter(|_| agg.numCols == 0 && !has_other)?;
    columns.iter().all(|&it| it == column).then_some(Top { rows: 1.0, sorted_by: Some(column) })
}

fn test(clause: Expr) -> Option<(i16, &'static str)> {
    let (operand, test) = match (clause.null_test(), clause.negated()) {
        (Some((operand, true)), _) => (operand, "{} IS NULL"),
        (Some((operand, false)), _) => (operand, "{} IS NOT NULL"),
        (_, Some(operand)) => (operand, "NOT {}"),
        _ => (clause, "{}"),
    };
    Some((operand.var().filter(|it| it.varattno > 0)?.varattno, test))
}

fn restriction(clause: Expr<'_>, is_indexed: bool) -> Option<Restriction<'_>> {
    let among = clause.any_operator();
    let (operator, [left, right]) = among.or_else(|| clause.binary_operator())?;
    let as_column = |it: Expr| it.relabelled().unwrap_or(it).var();
    let is_commuted = as_column(left).is_none() && among.is_none();
    let (side, operand) = if is_commuted { (right, left) } else { (left, right) };
    let column = as_column(side)?;
    if operand.contains(&[NodeTag::T_Var, NodeTag::T_SubPlan]) || operand.is_volatile() {
        return None;
    }
    let bound = match pg::comparison(operator, is_commuted, pg::base_type(side.type_oid()))? {
        (pg_sys::BTEqualStrategyNumber, false) if among.is_some() => Bound::Among,
        _ if among.is_some() => return None,
        (pg_sys::BTEqualStrategyNumber, false) => Bound::Equal,
        (pg_sys::BTEqualStrategyNumber, true) => Bound::Unequal,
        (pg_sys::BTLessStrategyNumber, _) => Bound::Upper { is_strict: true },
        (pg_sys::BTLessEqualStrategyNumber, _) => Bound::Upper { is_strict: false },
        (pg_sys::BTGreaterStrategyNumber, _) => Bound::Lower { is_strict: true },
        (pg_sys::BTGreaterEqualStrategyNumber, _) => Bound::Lower { is_strict: false },
        _ => return None,
    };
    let (column, column_type) = (column.varattno, pg::base_type(column.vartype));
    Some(Restriction { column, bound, is_indexed, operand, column_type, value: operand.constant() })
}

impl<'m> Restriction<'m> {
    /// The operand, if it is a constant in the query itself.
    pub fn constant(&self) -> Option<Value<'m>> {
        self.operand.constant()
    }

    /// The values that the column is compared with, if they are known. Each is of the column's own
    /// type if it has the same form.
    pub fn values(&self, memory: pg::Context<'m>) -> Option<Vec<Value<'m>>> {
        let all = match self.bound {
            Bound::Among => vec::collect(self.value?.elements(memory).into_iter().flatten()),
            _ => vec![self.value?],
        };
        // SAFETY: the first function is a catalog look-up, and says that the forms are the same.
        let retyped = |it: Value<'m>| unsafe {
            let is_same = pg_sys::IsBinaryCoercible(it.type_oid(), self.column_type);
            if is_same { Value::new(self.column_type, it.datum()) } else { it }
        };
        Some(vec::collect(all.into_iter().map(retyped)))
    }
}
