//! Puts the page-at-a-time scan in the place of sequential scans that feed only our aggregates.

use std::ffi::c_void;
use std::ptr::null_mut;
use std::sync::OnceLock;

use pgrx::pg_sys::{
    self, AggPath, CustomPath, List, Node, NodeTag, Path, PlannerInfo, RelOptInfo, TargetEntry,
};

use crate::aggregate::{ORDERED, Signature, signature_of};
use crate::pg::{self, cast, pointers, text};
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
        if stage == pg_sys::UpperRelationKind::UPPERREL_GROUP_AGG
            && settings::page_scan()
            && (*root).numOrderedAggs == 0
        {
            pg::guard(|| {
                let mut states = pointers::<pg_sys::AggTransInfo>((*root).aggtransinfos).peekable();
                if states.peek().is_some() && states.all(|state| takes_pages(state).is_some()) {
                    pg::raw_pointers((*output).pathlist)
                        .for_each(|mut path| replace_scans(root, &mut path, false));
                }
            });
        }
    }
}

/// `Some` if the scan can fill this state.
fn takes_pages(state: &pg_sys::AggTransInfo) -> Option<()> {
    let symbol = pg::own_symbol(state.transfn_oid).filter(|_| state.aggfilter.is_null())?;
    // SAFETY: the arguments are target entries. Those of `ORDERED` start with an array and a `text`.
    unsafe {
        let arguments: Vec<*mut Node> =
            pointers::<TargetEntry>(state.args).map(|it| it.expr.cast()).collect();
        let signature = signature_of(symbol).or_else(|| {
            let words = cast::<pg_sys::Const>(
                *arguments.get(1).filter(|_| symbol == ORDERED)?,
                NodeTag::T_Const,
            )?;
            Signature::parse(
                &text::from_datum((!words.constisnull).then_some(words.constvalue)?),
                arguments.len() as u8,
            )
        })?;
        let argument = |number: u8| arguments[usize::from(number) - 1];
        let fields = signature
            .inputs()
            .iter()
            .map(|it| scan::fixed_column(argument(it.argument)))
            .collect::<Option<Vec<_>>>()?;
        let is_constant = |at| scan::is_constant(argument(at));
        let numbers_partitions = |at| {
            let function = cast::<pg_sys::FuncExpr>(argument(at), NodeTag::T_FuncExpr);
            function.is_some_and(|it| pg::own_symbol(it.funcid) == Some(c"inversions_partition"))
        };
        let base_type = |at: usize| pg_sys::getBaseType(fields[at].vartype);
        (signature
            .accuracy
            .is_none_or(|at| is_constant(at) && is_constant(at + u8::from(signature.has_delta)))
            && (!signature.has_place || fields[fields.len() - 1].varattno == scan::CTID)
            && signature.partition.is_none_or(numbers_partitions)
            && (signature.form != Form::Coloured || base_type(0) == base_type(1)))
        .then_some(())
    }
}

/// `feeds_state` says that the rows of `path` go straight to an ungrouped aggregate's transition.
///
/// # Safety
/// `path` points to a path of `root`.
unsafe fn replace_scans(root: *mut PlannerInfo, path: *mut *mut Path, feeds_state: bool) {
    // SAFETY: the caller's promise. A path is cast to the type that its tag names.
    unsafe {
        let feeds_state = match (**path).pathtype {
            NodeTag::T_SeqScan if feeds_state && is_scannable(root, *path) => {
                return *path = custom_path(*path);
            }
            NodeTag::T_Agg => cast::<AggPath>(*path, NodeTag::T_AggPath).is_some_and(|it| {
                it.aggstrategy == pg_sys::AggStrategy::AGG_PLAIN
                    && it.aggsplit & pg_sys::AGGSPLITOP_COMBINE == 0
            }),
            NodeTag::T_Append | NodeTag::T_Result => feeds_state && is_plain(*path),
            _ => false,
        };
        pg::subpaths(*path)
            .into_iter()
            .flatten()
            .for_each(|below| replace_scans(root, below, feeds_state));
    }
}

/// Whether `path` gives only columns.
///
/// # Safety
/// `path` is a path.
unsafe fn is_plain(path: *mut Path) -> bool {
    // SAFETY: the caller's promise.
    unsafe { pointers::<Node>((*(*path).pathtarget).exprs).all(|it| it.type_ == NodeTag::T_Var) }
}

/// # Safety
/// `path` is a sequential scan of `root`.
unsafe fn is_scannable(root: *mut PlannerInfo, path: *mut Path) -> bool {
    // SAFETY: the caller's promise. The planner has the table locked.
    unsafe {
        let relation = &*(*path).parent;
        let table =
            pgrx::PgRelation::open((**(*root).simple_rte_array.add(relation.relid as usize)).relid);
        let mut conditions = pointers::<pg_sys::RestrictInfo>(relation.baserestrictinfo);
        table.rd_tableam == pg_sys::GetHeapamTableAmRoutine()
            && (*path).param_info.is_null()
            && is_plain(path)
            && conditions
                .all(|it| !it.pseudoconstant && scan::Condition::new(it.clause.cast()).is_some())
    }
}

/// # Safety
/// `scan` is a sequential scan.
unsafe fn custom_path(scan: *mut Path) -> *mut Path {
    unsafe extern "C-unwind" fn plan(
        _: *mut PlannerInfo,
        relation: *mut RelOptInfo,
        _: *mut CustomPath,
        targets: *mut List,
        conditions: *mut List,
        _: *mut List,
    ) -> *mut pg_sys::Plan {
        // SAFETY: the planner passes the path's relation, and its conditions in order.
        pg::guard(|| unsafe {
            scan::plan(
                (*relation).relid,
                targets,
                pg_sys::extract_actual_clauses(conditions, false),
            )
        })
    }
    static METHODS: pg::Methods<pg_sys::CustomPathMethods> =
        pg::Methods(pg_sys::CustomPathMethods {
            CustomName: scan::NAME.as_ptr(),
            PlanCustomPath: Some(plan),
            ReparameterizeCustomPathByChild: None,
        });
    pg::node(CustomPath {
        // SAFETY: the caller's promise.
        path: Path {
            type_: NodeTag::T_CustomPath,
            pathtype: NodeTag::T_CustomScan,
            ..unsafe { *scan }
        },
        flags: pg_sys::CUSTOMPATH_SUPPORT_PROJECTION,
        custom_paths: null_mut(),
        methods: &METHODS.0,
        ..Default::default()
    })
    .cast()
}
