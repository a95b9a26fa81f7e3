//! The paths of one table, between their making and the choice among them, for costing again.

use std::marker::PhantomData;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, IndexOptInfo, NodeTag, Oid, PlannerInfo, RelOptInfo};

use crate::pg::{self, Expr, Value, cast, pointers, raw_pointers};

/// A table's `RelOptInfo`, in `set_rel_pathlist_hook`.
#[derive(Clone, Copy)]
pub struct TablePaths<'p> {
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    memory: PhantomData<&'p ()>,
}

/// A bitmap heap scan on one index, with no parameter from a join.
pub struct BitmapScan<'p> {
    pub index: Oid,
    /// The share of the table that its index gives.
    pub selectivity: f64,
    /// The heap pages that the planner has charged for.
    pub pages: f64,
    pub path: super::IndexPath<'p>,
}

/// A scan that gives rows in the order of its B-tree's first key, with no parameter from a join.
pub struct OrderedScan {
    pub index: Oid,
    pub column: i16,
    /// Whether it goes from the greatest value to the least.
    pub is_descending: bool,
}

/// Which rows of a column a condition wants. A share is of all the table's rows.
pub enum Wanted {
    /// The least values, or the greatest, that make up this share.
    Least(f64),
    Greatest(f64),
    Values(Vec<Point>),
    Nulls,
    /// Those equal to a parameter, whose value a generic plan does not know.
    SomeValue,
}

pub struct Point {
    pub hash: Option<u32>,
    /// The shares of the rows with a lesser value, and with this one.
    pub below: f64,
    pub share: f64,
}

pub struct Condition {
    pub column: pg_sys::Var,
    pub wanted: Wanted,
}

impl<'p> TablePaths<'p> {
    /// # Safety
    /// The arguments are those of `set_rel_pathlist_hook`, for a table with storage.
    pub unsafe fn from_raw(root: *mut PlannerInfo, rel: *mut RelOptInfo) -> Self {
        Self { root, rel, memory: PhantomData }
    }

    /// What `read` takes from the query level and the relation.
    fn read<T>(self, read: impl FnOnce(&PlannerInfo, &RelOptInfo) -> T) -> T {
        // SAFETY: both are alive for `'p`, and the callers in this module only copy fields.
        unsafe { read(&*self.root, &*self.rel) }
    }

    /// Its pages, its tuples, and the rows that its conditions pass.
    pub fn size(self) -> (f64, f64, f64) {
        self.read(|_, rel| (rel.pages.into(), rel.tuples, rel.rows))
    }

    /// Whether it is scanned as a part of a partitioned table, an inheritance tree or a `UNION ALL`.
    pub fn is_child(self) -> bool {
        self.read(|_, rel| rel.reloptkind == pg_sys::RelOptKind::RELOPT_OTHER_MEMBER_REL)
    }

    pub fn tablespace(self) -> Oid {
        self.read(|_, rel| rel.reltablespace)
    }

    /// The cost of its cheapest path that has no parameter.
    pub fn least_cost(self) -> f64 {
        // SAFETY: the list holds paths.
        let paths = unsafe { pointers::<pg_sys::Path>(self.read(|_, rel| rel.pathlist)) };
        paths.filter(|it| it.param_info.is_null()).map(|it| it.total_cost).fold(f64::MAX, f64::min)
    }

    /// Whether it has rows to scan, and may be scanned in any way. `WHERE CURRENT OF` allows only one.
    pub fn has_ordinary_paths(self) -> bool {
        // SAFETY: the function only looks at the first path, and the list holds `RestrictInfo`s.
        unsafe {
            let mut clauses = pointers::<pg_sys::RestrictInfo>((*self.rel).baserestrictinfo);
            !pg_sys::is_dummy_rel(self.rel)
                && clauses.all(|it| (*it.clause).type_ != NodeTag::T_CurrentOfExpr)
        }
    }

    /// The rows that a `LIMIT`, a `min` or a `max` wants of the query level, if it has one.
    pub fn limit(self) -> Option<f64> {
        self.read(|root, _| {
            [root.limit_tuples, root.tuple_fraction]
                .into_iter()
                .find(|&it| it >= 1.0)
                .filter(|_| root.tuple_fraction > 0.0)
        })
    }

    /// Gives its paths new costs, and then keeps the best as the planner would have.
    ///
    /// `bitmap` gives what to add to the cost of a scan, and `ordered` the share of its run that is
    /// to be part of its startup. The planner may have discarded paths on their old costs, so a
    /// sequential scan and a bitmap scan of each index that `is_measured` are made again.
    pub fn recost(
        self,
        is_measured: impl Fn(Oid) -> bool,
        mut bitmap: impl FnMut(&BitmapScan) -> f64,
        mut ordered: impl FnMut(&OrderedScan) -> f64,
    ) {
        let (root, rel) = (self.root, self.rel);
        // SAFETY: nothing refers to the table's paths yet, so any may be discarded. The lists and
        // the index's flag are put back. An error ends the planning, and they with it.
        unsafe {
            let take = |list: *mut *mut pg_sys::List| {
                raw_pointers::<pg_sys::Path>(list.replace(null_mut()))
            };
            let (whole_list, partial_list) =
                (&raw mut (*rel).pathlist, &raw mut (*rel).partial_pathlist);
            let (mut whole, mut partial): (Vec<_>, Vec<_>) =
                (take(whole_list).collect(), take(partial_list).collect());
            let indexes = (*rel).indexlist;
            for index in
                raw_pointers::<IndexOptInfo>(indexes).filter(|&it| is_measured((*it).indexoid))
            {
                let gives_tuples = std::mem::take(&mut (*index).amhasgettuple);
                (*rel).indexlist = pg::list([index]);
                pg_sys::create_index_paths(root, rel);
                ((*index).amhasgettuple, (*rel).indexlist) = (gives_tuples, indexes);
                whole.extend(take(whole_list).filter(|&it| (*it).param_info.is_null()));
                partial.extend(take(partial_list));
            }
            whole.push(pg_sys::create_seqscan_path(root, rel, (*rel).lateral_relids, 0));
            for &path in whole.iter().chain(&partial).filter(|&&it| (*it).param_info.is_null()) {
                if let Some(scan) = self.bitmap_scan(path) {
                    (*path).total_cost =
                        ((*path).total_cost + bitmap(&scan)).max((*path).startup_cost);
                } else if let Some(scan) = ordered_scan(path) {
                    (*path).startup_cost += ordered(&scan).clamp(0.0, 1.0)
                        * ((*path).total_cost - (*path).startup_cost);
                }
            }
            whole.into_iter().for_each(|path| pg_sys::add_path(rel, path));
            partial.into_iter().for_each(|path| pg_sys::add_partial_path(rel, path));
        }
    }

    /// # Safety
    /// `path` is one of its paths.
    unsafe fn bitmap_scan(self, path: *mut pg_sys::Path) -> Option<BitmapScan<'p>> {
        // SAFETY: each tag is that of its type, and the function only computes.
        unsafe {
            let input = cast::<pg_sys::BitmapHeapPath>(path, NodeTag::T_BitmapHeapPath)?.bitmapqual;
            let own = cast::<pg_sys::IndexPath>(input, NodeTag::T_IndexPath)?;
            let pages = pg_sys::compute_bitmap_pages(
                self.root,
                self.rel,
                input,
                1u8.into(),
                null_mut(),
                null_mut(),
            );
            let path = super::IndexPath::from_raw(self.root, input.cast());
            Some(BitmapScan {
                index: (*own.indexinfo).indexoid,
                selectivity: own.indexselectivity,
                pages,
                path,
            })
        }
    }

    /// Whether this is a partition by ranges of `column`, and one that a scan in that order would
    /// reach first is expected to have `rows` rows. The planner adds up the startup of them all.
    pub fn is_spared_by_sibling(self, column: i16, is_descending: bool, rows: f64) -> bool {
        // SAFETY: a child has an entry that names its parent and translates its columns, and a
        // partitioned relation has an expression for each key and a slot for each partition.
        unsafe {
            let (root, index) = (&*self.root, (*self.rel).relid as usize);
            let Some(link) = root
                .append_rel_array
                .as_ref()
                .and_then(|_| (*root.append_rel_array.add(index)).as_ref())
            else {
                return false;
            };
            let parent = &**root.simple_rel_array.add(link.parent_relid as usize);
            if parent.part_scheme.is_null()
                || parent.part_rels.is_null()
                || !(1..=link.num_child_cols).contains(&column.into())
            {
                return false;
            }
            let key = Expr::all_in(*parent.partexprs).next().and_then(Expr::var);
            let is_range = (*parent.part_scheme).strategy as u8 == b'r';
            let all = std::slice::from_raw_parts(parent.part_rels, parent.nparts.max(0) as usize);
            let Some(own) = all.iter().position(|&it| it == self.rel) else { return false };
            let earlier = if is_descending { &all[own + 1..] } else { &all[..own] };
            is_range
                && key.is_some_and(|it| it.varattno == *link.parent_colnos.add(column as usize - 1))
                && earlier.iter().filter_map(|it| it.as_ref()).any(|it| it.rows > rows)
        }
    }

    /// Its conditions that compare a column with values, as the column's statistics see them.
    /// They are left out for a column whose statistics the caller could not read.
    pub fn conditions(self) -> Vec<Condition> {
        // SAFETY: the list holds `RestrictInfo`s, each with an expression.
        let clauses = unsafe {
            pointers::<pg_sys::RestrictInfo>(self.read(|_, rel| rel.baserestrictinfo))
                .map(|it| Expr::from_raw(it.clause))
        };
        let is_under_policy = self.read(|root, _| root.qual_security_level > 0);
        clauses.filter(|_| !is_under_policy).filter_map(|it| self.condition(it)).collect()
    }

    fn condition(self, clause: Expr) -> Option<Condition> {
        let (root, table) = (self.root, self.read(|_, rel| rel.relid as i32));
        // SAFETY: these are the planner's own estimators, given parts of a condition on this table,
        // and operators that take those parts' types.
        unsafe {
            let share = || {
                pg_sys::clause_selectivity(
                    root,
                    clause.raw(),
                    table,
                    pg_sys::JoinType::JOIN_INNER,
                    null_mut(),
                )
            };
            if let Some((operand, is_null)) = clause.null_test() {
                return Some(Condition {
                    column: self.readable(operand).filter(|_| is_null)?,
                    wanted: Wanted::Nulls,
                });
            }
            if let Some(operand) = clause.negated() {
                return Some(Condition {
                    column: self.readable(operand)?,
                    wanted: Wanted::Least(share()),
                });
            }
            let list = clause.any_operator();
            let Some((operator, [left, right])) = list.or_else(|| clause.binary_operator()) else {
                return Some(Condition {
                    column: self.readable(clause)?,
                    wanted: Wanted::Greatest(share()),
                });
            };
            let is_commuted = left.vars().is_empty() && list.is_none();
            let (side, other) = if is_commuted { (right, left) } else { (left, right) };
            let (column, own) = (self.readable(side)?, pg::base_type(side.type_oid()));
            let strategy = pg::comparison(operator, is_commuted, own).filter(|it| !it.1)?.0;
            let folded = Expr::from_raw(pg_sys::estimate_expression_value(root, other.raw()));
            let Some(constant) = folded.constant() else {
                let is_one_value = strategy == pg_sys::BTEqualStrategyNumber
                    && list.is_none()
                    && other.vars().is_empty();
                return is_one_value.then_some(Condition { column, wanted: Wanted::SomeValue });
            };
            let wanted = match strategy {
                pg_sys::BTEqualStrategyNumber => {
                    let memory = pg::Context::from_raw(pg_sys::CurrentMemoryContext);
                    let values = if list.is_some() {
                        constant.elements(memory)
                    } else {
                        vec![Some(constant)]
                    };
                    let equal =
                        if is_commuted { pg_sys::get_commutator(operator) } else { operator };
                    let point = |value| self.point(side, equal, value, column.varcollid);
                    Wanted::Values(
                        values
                            .into_iter()
                            .flatten()
                            .map(point)
                            .take(MOST_POINTS + 1)
                            .collect::<Option<Vec<_>>>()
                            .filter(|it| it.len() <= MOST_POINTS)?,
                    )
                }
                _ if list.is_some() => return None,
                pg_sys::BTLessStrategyNumber | pg_sys::BTLessEqualStrategyNumber => {
                    Wanted::Least(share())
                }
                _ => Wanted::Greatest(share()),
            };
            Some(Condition { column, wanted })
        }
    }

    /// # Safety
    /// `equal` is a B-tree's equality operator for the column `side` and that value.
    unsafe fn point(self, side: Expr, equal: Oid, value: Value, collation: Oid) -> Option<Point> {
        let (table, of) = (self.read(|_, rel| rel.relid as i32), pg::Type::of(value.type_oid()));
        let (mut strategy, [mut left, mut right]) = (0, [Oid::INVALID; 2]);
        // SAFETY: the operators are of one family, and take the same types.
        unsafe {
            let wanted = pg_sys::TYPECACHE_BTREE_OPFAMILY as i32;
            let family =
                (*pg_sys::lookup_type_cache(pg::base_type(side.type_oid()), wanted)).btree_opf;
            pg_sys::get_op_opfamily_properties(
                equal,
                family,
                false,
                &mut strategy,
                &mut left,
                &mut right,
            );
            let less = Some(pg_sys::get_opfamily_member(
                family,
                left,
                right,
                pg_sys::BTLessStrategyNumber as i16,
            ))
            .filter(|&it| it != Oid::INVALID)?;
            let constant = pg_sys::makeConst(
                of.oid(),
                -1,
                collation,
                of.len().into(),
                value.datum(),
                false,
                of.is_by_value(),
            );
            let operands = pg::list([side.raw(), constant.cast()]);
            let [below, share] = [less, equal].map(|it| {
                pg_sys::restriction_selectivity(self.root, it, operands, collation, table)
            });
            Some(Point { hash: pg::maintenance::hash_of(value, collation), below, share })
        }
    }

    /// The column that `expression` is, if it has statistics that the caller could read.
    ///
    /// # Safety
    /// It is part of a condition on this table.
    unsafe fn readable(self, expression: Expr) -> Option<pg_sys::Var> {
        let column = expression
            .relabelled()
            .unwrap_or(expression)
            .var()
            .filter(|it| it.varattno > 0 && it.varcollid == expression.collation())?;
        let mut data = pg_sys::VariableStatData::default();
        // SAFETY: the function fills in `data`, whose row is released as `ReleaseVariableStats` does.
        unsafe {
            pg_sys::examine_variable(
                self.root,
                expression.raw(),
                (*self.rel).relid as i32,
                &mut data,
            );
            let release = data.freefunc.filter(|_| !data.statsTuple.is_null())?;
            pg_sys::ffi::pg_guard_ffi_boundary(|| release(data.statsTuple));
        }
        data.acl_ok.then_some(column)
    }
}

/// A longer list of values is left to the planner's own assumption.
const MOST_POINTS: usize = 32;

/// # Safety
/// `path` is a path.
unsafe fn ordered_scan(path: *mut pg_sys::Path) -> Option<OrderedScan> {
    // SAFETY: the tag is that of the type, and a B-tree's arrays have an item for each key.
    unsafe {
        let own = cast::<pg_sys::IndexPath>(path, NodeTag::T_IndexPath)
            .filter(|it| !it.path.pathkeys.is_null())?;
        let index = Some(&*own.indexinfo)
            .filter(|it| it.relam == pg_sys::BTREE_AM_OID && it.indpred.is_null())?;
        let is_backward = own.indexscandir == pg_sys::ScanDirection::BackwardScanDirection;
        let on_later_key =
            pointers::<pg_sys::IndexClause>(own.indexclauses).any(|it| it.indexcol > 0);
        let scan = OrderedScan {
            index: index.indexoid,
            column: *index.indexkeys as i16,
            is_descending: is_backward != *index.reverse_sort,
        };
        (!on_later_key).then_some(scan)
    }
}
