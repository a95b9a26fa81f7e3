/*
 * Calls an aggregate's support functions from inside other aggregates, as a distributed planner
 * such as Citus does: with a fresh FmgrInfo for each row, and the state shipped as bytes.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "fmgr.h"

PG_MODULE_MAGIC;

/* Calls a function with this call's aggregate context and collation. */
static NullableDatum
relay(FunctionCallInfo outer, Oid function, int count, const NullableDatum *arguments)
{
	LOCAL_FCINFO(inner, 3);
	FmgrInfo	info;
	NullableDatum result;

	fmgr_info(function, &info);
	InitFunctionCallInfoData(*inner, &info, count, outer->fncollation, outer->context, NULL);
	memcpy(inner->args, arguments, count * sizeof(NullableDatum));
	result.value = FunctionCallInvoke(inner);
	result.isnull = outer->isnull = inner->isnull;
	return result;
}

/* (state internal, transition oid, arguments record) */
PG_FUNCTION_INFO_V1(relay_row);
Datum
relay_row(PG_FUNCTION_ARGS)
{
	NullableDatum arguments[3] = {fcinfo->args[0]};

	for (int at = 1; at <= 2; at++)
		arguments[at].value = GetAttributeByNum(PG_GETARG_HEAPTUPLEHEADER(2), at, &arguments[at].isnull);
	return relay(fcinfo, PG_GETARG_OID(1), 3, arguments).value;
}

/* (state internal, deserial oid, combine oid, shipped bytea) */
PG_FUNCTION_INFO_V1(relay_state);
Datum
relay_state(PG_FUNCTION_ARGS)
{
	NullableDatum shipped[2] = {fcinfo->args[3], {0, false}};
	NullableDatum states[2] = {fcinfo->args[0], relay(fcinfo, PG_GETARG_OID(1), 2, shipped)};

	return relay(fcinfo, PG_GETARG_OID(2), 2, states).value;
}
