/*
 * An executor hook that refuses an empty list of parameters. PostgreSQL passes NULL for none,
 * and some extensions, Citus among them, crash on anything else.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "fmgr.h"

PG_MODULE_MAGIC;

void		_PG_init(void);

static void
on_start(QueryDesc *query, int flags)
{
	if (query->params != NULL && query->params->numParams == 0 && query->params->paramFetch == NULL)
		elog(ERROR, "empty list of parameters");
	standard_ExecutorStart(query, flags);
}

void
_PG_init(void)
{
	ExecutorStart_hook = on_start;
}
