//! Puts the page-at-a-time scan in the place of sequential scans that feed only our aggregates.

use std::ffi::c_void;
use std::sync::OnceLock;

use pgrx::pg_sys::{self, CustomPath, List, NodeTag, PlannerInfo, RelOptInfo};

use crate::aggregate::{ORDERED, Signature};
use crate::pg::planner::{Path, Planner, Rel, Transition};
use crate::pg::{self, Expr};
use crate::rows::Form;
use crate::{scan, settings};

static NEXT_HOOK: OnceLock<pg_sys::create_upper_paths_hook_type> = OnceLock::new();

pub fn install_hook() {
    // SAFETY: a backend has one thread, and libraries are never unloaded.
    NEXT_HOOK.get_or_init(|| unsafe {
        (&raw mut pg_sys::create_upper_paths_hook).replace(Some(on_paths))
    });
}

unsafe extern "C-unwind" fn on_paths(
    root: *mut PlannerInfo,
    stage: pg_sys::UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut c_void,
) {
    // SAFETY: the planner has just made the paths of `output`. An error may jump over this frame,
    // which holds nothing to drop.
    unsafe {
        if let Some(next) = NEXT_HOOK.get().copied().flatten() {
            next(root, stage, input, output, extra);
        }
        if stage == pg_sys::UpperRelationKind::UPPERREL_GROUP_AGG && settings::page_scan() {
            pg::guard(|| Rel::from_raw(Planner::from_raw(root), output).map(use_page_scans));
        }
    }
}

fn use_page_scans(grouped: Rel) {
    let Some(states) = grouped.planner().unsorted_transitions() else { return };
    if !states.is_empty() && states.iter().all(|state| takes_pages(state) == Some(true)) {
        grouped.paths().into_iter().for_each(|path| replace_scans(path, false));
    }
}

/// Whether the scan can fill this state.
fn takes_pages(state: &Transition) -> Option<bool> {
    let symbol = pg::own_symbol(state.function).filter(|_| !state.has_filter)?;
    let signature = match symbol == ORDERED {
        true => {
            let words = state.arguments.get(1)?.text_constant()?;
            Signature::parse(&words, state.arguments.len() as u8)?
        }
        false => Signature::of(&symbol)?,
    };
    let argument = |number: u8| state.arguments[usize::from(number) - 1];
    let mut inputs: Vec<Expr> = signature.inputs().iter().map(|it| argument(it.argument)).collect();
    // The scan gives the position itself, so that has to be the planner's and not a caller's.
    if signature.has_position && inputs.pop()?.tag() != NodeTag::T_PlaceHolderVar {
        return None;
    }
    let fields = inputs.into_iter().map(scan::fixed_column).collect::<Option<Vec<_>>>()?;
    let is_constant = |at| scan::is_constant(argument(at));
    let base_type = |at: usize| pg::base_type(fields[at].vartype);
    let has_one_accuracy = signature
        .accuracy
        .is_none_or(|at| is_constant(at) && is_constant(at + u8::from(signature.has_delta)));
    Some(has_one_accuracy && (signature.form != Form::Coloured || base_type(0) == base_type(1)))
}

/// `feeds_state` says that the rows of `path` go straight to an ungrouped aggregate's transition.
fn replace_scans(path: Path, feeds_state: bool) {
    let feeds_state = match path.kind() {
        NodeTag::T_Agg => path.is_plain_transition(),
        NodeTag::T_Append | NodeTag::T_Result => feeds_state && is_plain(path),
        NodeTag::T_Gather | NodeTag::T_GatherMerge => false,
        _ => return,
    };
    path.replace_inputs(|input| {
        if feeds_state && is_scannable(input) {
            return custom_path(input);
        }
        replace_scans(input, feeds_state);
        input
    });
}

/// Whether `path` gives only columns, and a position that is made of columns and constants.
fn is_plain(path: Path) -> bool {
    path.targets().into_iter().all(|target| match target.tag() {
        NodeTag::T_PlaceHolderVar => {
            matches!(target.contents().tag(), NodeTag::T_Var | NodeTag::T_Const)
        }
        tag => tag == NodeTag::T_Var,
    })
}

fn is_scannable(path: Path) -> bool {
    let is_simple = |&it: &Expr| scan::Condition::new(it).is_some();
    path.kind() == NodeTag::T_SeqScan
        && path.rel().is_heap()
        && !path.is_parameterized()
        && is_plain(path)
        && path.rel().conditions().is_some_and(|all| all.iter().all(is_simple))
}

fn custom_path(scan: Path) -> Path {
    unsafe extern "C-unwind" fn plan(
        _: *mut PlannerInfo,
        relation: *mut RelOptInfo,
        _: *mut CustomPath,
        targets: *mut List,
        conditions: *mut List,
        _: *mut List,
    ) -> *mut pg_sys::Plan {
        // SAFETY: the planner passes the path's relation, and its conditions in order.
        unsafe {
            let conditions = || pg_sys::extract_actual_clauses(conditions, false);
            pg::guard(|| scan::plan((*relation).relid, targets, conditions()))
        }
    }
    static METHODS: pg::Methods<pg_sys::CustomPathMethods> =
        pg::Methods(pg_sys::CustomPathMethods {
            CustomName: scan::NAME.as_ptr(),
            PlanCustomPath: Some(plan),
            ReparameterizeCustomPathByChild: None,
        });
    // SAFETY: the path is a scan of a heap, whose conditions the node can test.
    unsafe { scan.as_custom_scan(&METHODS.0) }
}
