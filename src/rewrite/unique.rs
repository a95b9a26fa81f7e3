//! Proves that a key is unique and not null among the rows of each group.
//!
//! Every fact used here is one whose change invalidates the table's cached plans.

use pgrx::PgRelation;
use pgrx::pg_sys::{self, Node, NodeTag, Oid, Query, RangeTblEntry, SortGroupClause, Var};

use crate::pg::{cast, oids, pointers};

/// A column of the table scanned, with the sense in which two of its values are the same.
#[derive(Clone, Copy)]
struct Compared {
    column: i16,
    operator: Oid,
    collation: Oid,
}

/// Whether `operator` sorts `key` in its type's ascending order, with no ties and no NULLs.
///
/// # Safety
/// `key` is an expression of `query`, whose tables are locked.
pub unsafe fn is_unique_ascending(query: &Query, key: &Node, operator: Oid) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        let Some((number, entry)) = only_table(query) else { return false };
        let Some(column) = column_of(key, number) else { return false };
        let key_type =
            pg_sys::lookup_type_cache(pg_sys::exprType(key), pg_sys::TYPECACHE_LT_OPR as i32);
        let table = PgRelation::open(entry.relid);
        // A unique index spans partitions, but not the children of plain inheritance.
        let has_children =
            entry.inh && (*table.rd_rel).relhassubclass && !table.is_partitioned_table();
        if operator != (*key_type).lt_opr || has_children || !is_not_null(&table, column) {
            return false;
        }
        let mut known = vec![Compared { column, operator, collation: pg_sys::exprCollation(key) }];
        known.extend(grouped(query, number));
        pinned((*query.jointree).quals, number, &mut known);
        oids(pg_sys::RelationGetIndexList(table.as_ptr())).any(|index| is_unique_on(index, &known))
    }
}

/// The number and entry of the table in `FROM`, if there is nothing else there.
fn only_table(query: &Query) -> Option<(i32, &RangeTblEntry)> {
    // SAFETY: a query with aggregates has a join tree, whose references are to its range table.
    unsafe {
        let mut items = pointers::<Node>(query.jointree.as_ref()?.fromlist);
        let number = cast::<pg_sys::RangeTblRef>(items.next()?, NodeTag::T_RangeTblRef)?.rtindex;
        let entry = pointers::<RangeTblEntry>(query.rtable).nth(number as usize - 1)?;
        (items.next().is_none() && entry.rtekind == pg_sys::RTEKind::RTE_RELATION)
            .then_some((number, entry))
    }
}

/// The ordinary column of table `number` that `expression` is, perhaps relabelled or collated.
fn column_of(expression: &Node, number: i32) -> Option<i16> {
    // SAFETY: the node and its argument are expressions.
    unsafe {
        if let Some(collated) = cast::<pg_sys::CollateExpr>(expression, NodeTag::T_CollateExpr) {
            return column_of(&*collated.arg.cast(), number);
        }
        if let Some(relabelled) = cast::<pg_sys::RelabelType>(expression, NodeTag::T_RelabelType) {
            return column_of(&*relabelled.arg.cast(), number);
        }
        let var = cast::<Var>(expression, NodeTag::T_Var)?;
        (var.varno == number && var.varlevelsup == 0 && var.varattno > 0).then_some(var.varattno)
    }
}

fn is_not_null(table: &PgRelation, column: i16) -> bool {
    let at = column as usize - 1;
    #[cfg(not(feature = "pg18"))]
    return table.tuple_desc().get(at).is_some_and(|attribute| attribute.attnotnull);
    // From 18 the constraint can be NOT VALID.
    #[cfg(feature = "pg18")]
    // SAFETY: the table is open and has this column.
    return unsafe { (*(*table.rd_att).compact_attrs.as_ptr().add(at)).attnullability as u8 }
        == pg_sys::ATTNULLABLE_VALID;
}

/// The columns that `GROUP BY` makes the same throughout each group.
fn grouped(query: &Query, number: i32) -> impl Iterator<Item = Compared> {
    // SAFETY: the field is a list of such clauses.
    let clauses = unsafe { pointers::<SortGroupClause>(query.groupClause) };
    clauses.filter(|_| query.groupingSets.is_null()).filter_map(move |clause| {
        // SAFETY: a clause refers to an expression in the target list.
        unsafe {
            let expression = pg_sys::get_sortgroupclause_expr(
                std::ptr::from_ref(clause).cast_mut(),
                query.targetList,
            );
            // From 18 that refers in turn to the grouping step's own list.
            #[cfg(feature = "pg18")]
            let expression = pg_sys::flatten_group_exprs(
                std::ptr::null_mut(),
                std::ptr::from_ref(query).cast_mut(),
                expression,
            );
            let collation = pg_sys::exprCollation(expression);
            Some(Compared {
                column: column_of(&*expression, number)?,
                operator: clause.eqop,
                collation,
            })
        }
    })
}

/// Adds the columns that `condition` equates with a constant or a parameter.
///
/// # Safety
/// `condition` is null or an expression.
unsafe fn pinned(condition: *const Node, number: i32, known: &mut Vec<Compared>) {
    // SAFETY: the caller's promise. The arguments of an expression are expressions.
    unsafe {
        pg_sys::check_stack_depth();
        if let Some(all) = cast::<pg_sys::BoolExpr>(condition, NodeTag::T_BoolExpr) {
            let terms =
                pointers::<Node>(all.args).filter(|_| all.boolop == pg_sys::BoolExprType::AND_EXPR);
            terms.for_each(|term| pinned(term, number, known));
        }
        let Some(test) = cast::<pg_sys::OpExpr>(condition, NodeTag::T_OpExpr) else { return };
        let sides: Vec<&Node> = pointers(test.args).collect();
        let &[left, right] = &sides[..] else { return };
        for (column, other) in [(left, right), (right, left)] {
            if matches!(other.type_, NodeTag::T_Const | NodeTag::T_Param)
                && let Some(column) = column_of(column, number)
                && is_equality(test.opno)
            {
                known.push(Compared { column, operator: test.opno, collation: test.inputcollid });
            }
        }
    }
}

/// Whether `operator` is the equality of the B-tree families that it is in.
fn is_equality(operator: Oid) -> bool {
    // SAFETY: this is a catalog look-up.
    unsafe { !pg_sys::get_mergejoin_opfamilies(operator).is_null() }
}

/// Whether `index` forbids two rows that are the same in all of `known`. Rows with NULLs pass any
/// unique index, so its columns must have none.
fn is_unique_on(index: Oid, known: &[Compared]) -> bool {
    // SAFETY: the index is opened under a lock that the planner would take anyway. Its arrays
    // have an element for each key column.
    unsafe {
        let index = PgRelation::with_lock(index, pg_sys::AccessShareLock as i32);
        let form = index.rd_index;
        let is_whole = pg_sys::RelationGetIndexPredicate(index.as_ptr()).is_null();
        let is_enforced = (*form).indisunique && (*form).indimmediate && (*form).indisvalid;
        if !is_whole || !is_enforced || (*index.rd_rel).relam != pg_sys::BTREE_AM_OID {
            return false;
        }
        let table = PgRelation::open((*form).indrelid);
        (0..(*form).indnkeyatts as usize).all(|at| {
            let column = *(&raw const (*form).indkey.values).cast::<i16>().add(at);
            let (family, collation) = (*index.rd_opfamily.add(at), *index.rd_indcollation.add(at));
            known.iter().any(|it| {
                it.column == column
                    && is_not_null(&table, column)
                    && pg_sys::op_in_opfamily(it.operator, family)
                    && agree_on_equality(it.collation, collation)
            })
        })
    }
}

/// Under a deterministic collation, only identical strings are equal.
fn agree_on_equality(used: Oid, indexed: Oid) -> bool {
    // SAFETY: this is a catalog look-up.
    used == indexed
        || (used != Oid::INVALID && unsafe { pg_sys::get_collation_isdeterministic(used) })
}
