"""Seeded databases with weighted queries, some with planted problems and the cure for each."""

import random
from collections.abc import Callable
from dataclasses import dataclass, field

from harness.session import Session

PAD = "repeat('x', 150) pad"
WALK, CLUSTER, CANDIDATE = "limit_walk", "cluster_candidate", "brin_candidate"
SETTINGS = "brin_wrong_settings"


@dataclass
class Problem:
    finding: str
    # Positions from 1, as in `helps`.
    queries: list[int]
    cure: list[str]


@dataclass
class Workload:
    """With no problem planted and not `healthy`, it is a trap: advice need only do no harm."""

    name: str
    random: random.Random
    rows: int
    healthy: bool = False
    setup: list[str] = field(default_factory=list)
    # Run after the VACUUM ANALYZE that follows `setup`.
    decay: list[str] = field(default_factory=list)
    # An UPDATE that is HOT, as long as nobody indexes its column.
    hot_update: str | None = None
    extension: str | None = None
    settings: dict[str, object] = field(default_factory=dict)
    queries: list[str] = field(default_factory=list)
    calls: list[int] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)

    def table(
        self, name: str, columns: str, *indexes: str, rows: int = 0, options: str = ""
    ) -> None:
        """`columns` are expressions of the row's number g, from 1."""
        select = f"SELECT {columns}, {PAD} FROM generate_series(1, {rows or self.rows}) g"
        # From PostgreSQL 16 on, a bulk load leaves empty pages at a table's end.
        self.setup.append(f"CREATE UNLOGGED TABLE {name} {options} AS {select} WITH NO DATA")
        self.setup.append(f"INSERT INTO {name} {select}")
        self.index(name, *indexes)

    def partitioned(self, name: str, columns: str, key: str, parts: int, *indexes: str) -> None:
        """By ranges of `key`, which runs from 0 to `rows`. Only the first partition is logged."""
        select = f"SELECT {columns}, {PAD} FROM generate_series(0, {self.rows - 1}) g"
        self.setup.append(f"""CREATE TABLE shape AS {select} WITH NO DATA;
            CREATE TABLE {name} (LIKE shape) PARTITION BY RANGE ({key}); DROP TABLE shape""")
        size = self.rows // parts
        for part in range(parts):
            self.setup.append(f"""CREATE {"UNLOGGED" if part else ""} TABLE {name}_{part}
                PARTITION OF {name} FOR VALUES FROM ({part * size}) TO ({(part + 1) * size})""")
        self.setup.append(f"INSERT INTO {name} {select}")
        self.index(name, *indexes)

    def index(self, table: str, *indexes: str) -> None:
        self.setup += [
            f"ALTER TABLE {table} ADD {it}" if "KEY" in it else f"CREATE INDEX ON {table} {it}"
            for it in indexes
        ]

    def ask(self, query: str, calls: int = 10) -> int:
        self.queries.append(" ".join(query.split()))
        self.calls.append(calls)
        return len(self.queries)

    def plant(self, finding: str, cure: list[str], *queries: str, calls: int = 10) -> None:
        self.problems.append(Problem(finding, [self.ask(it, calls) for it in queries], cure))

    def pick(self, low: int, high: int) -> int:
        return self.random.randint(low, high)

    def between(self, column: str, rows: int, low: float = 0.1, high: float = 0.9) -> str:
        """A range of a column that holds about the row's number."""
        start = self.pick(int(low * self.rows), int(high * self.rows))
        return f"{column} BETWEEN {start} AND {start + rows - 1}"

    def ago(self) -> str:
        """A row a minute, and the last one now."""
        return f"date_trunc('minute', now()) - ({self.rows} - g) * interval '1 minute'"

    def create(self, db: Session) -> None:
        if self.extension:
            db.run(f"CREATE EXTENSION IF NOT EXISTS {self.extension}")
        db.run("SELECT setseed(%s)", [random.Random(f"{self.name} {self.rows}").random()])
        for statement in self.setup:
            db.run(statement.replace("VIRTUAL", "STORED") if db.major < 18 else statement)
        tables = db.value("""SELECT string_agg(oid::regclass::text, ', ') FROM pg_class
                             WHERE relnamespace = 'public'::regnamespace
                               AND relkind IN ('r', 'p') AND NOT relispartition""")
        db.run(f"VACUUM (FREEZE, ANALYZE) {tables}")
        for statement in self.decay:
            db.run(statement)


Recipe = Callable[[Workload], None]
RECIPES: dict[str, Recipe] = {}


def recipe(function: Recipe) -> Recipe:
    RECIPES[function.__name__] = function
    return function


def generate(name: str, seed: int = 0) -> Workload:
    rng = random.Random(f"{name} {seed}")
    # Every count of partitions below divides these.
    rows = 2400 * rng.randint(21, 27)
    workload = Workload(name, rng, rows, healthy=name.startswith("healthy"))
    RECIPES[name](workload)
    return workload


def brin(column: str, pages: int = 4) -> str:
    return f"USING brin ({column}) WITH (pages_per_range = {pages})"


def add(table: str, index: str) -> list[str]:
    return [f"CREATE INDEX ON {table} {index}"]


def replace(table: str, old: str, index: str) -> list[str]:
    return [*add(table, index), f"DROP INDEX {old}"]


def cluster(table: str, index: str) -> list[str]:
    return [f"CLUSTER {table} USING {index}", f"VACUUM ANALYZE {table}"]


def any_of(count: int) -> str:
    return f"floor({count} * random())::int"


def outliers(w: Workload, one_in: int) -> str:
    return f"CASE WHEN random() < 1.0 / {one_in} THEN {any_of(w.rows)} ELSE g END"


# Whole applications


@recipe
def shop(w: Workload) -> None:
    w.table("tenants", "g id, 'shop-' || g slug", "PRIMARY KEY (id)", "(slug)", rows=200)
    w.table("customers", "g id, g % 7 country", "PRIMARY KEY (id)", rows=5000)
    columns = f"""g id, 1 + {any_of(200)} tenant_id, 1 + {any_of(5000)} customer_id,
                  {w.ago()} created_at, {any_of(500)} total"""
    w.table("orders", columns, "PRIMARY KEY (id)", "(tenant_id)", "(customer_id)")
    w.plant(
        CLUSTER,
        cluster("orders", "orders_tenant_id_idx"),
        f"""SELECT date_trunc('day', created_at), sum(total) FROM orders
            WHERE tenant_id = {w.pick(1, 200)} GROUP BY 1 ORDER BY 1""",
        f"""SELECT count(*), avg(o.total) FROM tenants t JOIN orders o ON o.tenant_id = t.id
            WHERE t.slug = 'shop-{w.pick(1, 200)}'""",
        calls=30,
    )
    w.ask(f"SELECT * FROM orders WHERE id = {w.pick(1, w.rows)}", 100)
    w.ask(f"""SELECT * FROM customers c JOIN orders o ON o.customer_id = c.id
              WHERE c.id = {w.pick(1, 5000)}""")
    w.ask("SELECT * FROM orders ORDER BY id DESC LIMIT 50", 5)
    w.ask("SELECT tenant_id, sum(total) FROM orders GROUP BY 1", 1)


@recipe
def shop_with_events(w: Workload) -> None:
    """Three problems on two tables."""
    w.table("orders", f"g id, {any_of(200)} tenant_id", "PRIMARY KEY (id)", "(tenant_id)")
    w.table("events", f"g id, {w.ago()} AS at, g / 6000 AS release", "PRIMARY KEY (id)")
    scattered = f"SELECT * FROM orders WHERE tenant_id = {w.pick(0, 199)}"
    w.plant(CLUSTER, cluster("orders", "orders_tenant_id_idx"), scattered, calls=20)
    recent = "SELECT count(*) FROM events WHERE at > now() - interval '12 hours'"
    w.plant(CANDIDATE, add("events", brin("at")), recent, calls=3)
    first = "SELECT * FROM events WHERE release = 7 ORDER BY id LIMIT 10"
    w.plant(WALK, add("events", "(release, id)"), first, calls=3)


@recipe
def job_queue(w: Workload) -> None:
    status = f"CASE WHEN g > {w.rows - 5000} THEN 'pending' ELSE 'done' END status"
    w.table("jobs", f"g id, {status}, {w.ago()} run_at", "PRIMARY KEY (id)", "(status)")
    w.plant(
        WALK,
        add("jobs", "(id) WHERE status = 'pending'"),
        "SELECT * FROM jobs WHERE status = 'pending' ORDER BY id LIMIT 10",
        "SELECT id FROM jobs WHERE status = 'pending' AND run_at <= now() ORDER BY id LIMIT 1",
    )
    w.ask("SELECT count(*) FROM jobs WHERE status = 'pending'", 2)
    w.ask(f"SELECT * FROM jobs WHERE id = {w.pick(1, w.rows)}", 50)


@recipe
def telemetry(w: Workload) -> None:
    w.partitioned("readings", f"g ts, {any_of(100)} device, random() v", "ts", 6, "(device)")
    w.plant(
        CLUSTER,
        cluster("readings", "readings_device_idx"),
        f"SELECT avg(v) FROM readings WHERE device = {w.pick(0, 99)}",
        f"SELECT ts, v FROM readings WHERE device = {w.pick(0, 99)} AND ts >= {w.rows // 2}",
        calls=20,
    )
    w.ask(f"SELECT device, max(v) FROM readings WHERE ts >= {w.rows * 5 // 6} GROUP BY 1", 2)


@recipe
def telemetry_by_time(w: Workload) -> None:
    w.partitioned("readings", f"g ts, {any_of(100)} device, random() v", "ts", 3)
    w.plant(
        CANDIDATE,
        add("readings", brin("ts")),
        f"SELECT device, avg(v) FROM readings WHERE {w.between('ts', 500)} GROUP BY 1",
        f"SELECT max(v) FROM readings WHERE ts > {w.rows - 600}",
    )


# Walks


def batches(w: Workload) -> None:
    w.table("jobs", "g id, g / 8000 batch", "(id)", "(batch)")


@recipe
def walk_limit(w: Workload) -> None:
    batches(w)
    query = "SELECT * FROM jobs WHERE batch = 5 ORDER BY id LIMIT 20"
    w.plant(WALK, add("jobs", "(batch, id)"), query)


@recipe
def walk_max(w: Workload) -> None:
    batches(w)
    w.plant(WALK, add("jobs", "(batch, id)"), "SELECT max(id) FROM jobs WHERE batch = 1")


@recipe
def walk_view(w: Workload) -> None:
    w.table("posts", f"g id, 'topic-' || g / 7000 topic, {w.ago()} posted", "(posted)", "(topic)")
    w.setup.append("CREATE VIEW feed AS SELECT topic AS name, posted AS at, pad FROM posts")
    query = "SELECT * FROM feed WHERE name = 'topic-1' ORDER BY at DESC LIMIT 25"
    w.plant(WALK, add("posts", "(topic, posted)"), query)
    w.ask("SELECT * FROM feed ORDER BY at DESC LIMIT 25", 30)


@recipe
def walk_lateral(w: Workload) -> None:
    w.table("devices", "g - 1 id", "PRIMARY KEY (id)", rows=6)
    w.table("pings", "g ts, g / 8000 device", "(ts)")
    query = """SELECT d.id, p.ts FROM devices d, LATERAL (
                   SELECT * FROM pings WHERE device = d.id ORDER BY ts DESC LIMIT 1) p"""
    w.plant(WALK, add("pings", "(device, ts)"), query, calls=3)


@recipe
def walk_cte_join(w: Workload) -> None:
    w.table("users", "g id", "PRIMARY KEY (id)", rows=5000)
    w.table("tickets", f"g id, g / 8000 sprint, 1 + {any_of(5000)} author", "PRIMARY KEY (id)")
    query = """WITH page AS (SELECT * FROM tickets WHERE sprint = 5 ORDER BY id LIMIT 10)
               SELECT * FROM page JOIN users u ON u.id = page.author"""
    w.plant(WALK, add("tickets", "(sprint, id)"), query)


@recipe
def walk_outbox(w: Workload) -> None:
    sent = f"CASE WHEN g < {w.rows - 3000} THEN {w.ago()} END sent_at"
    w.table("outbox", f"g id, {sent}", "PRIMARY KEY (id)")
    query = "SELECT * FROM outbox WHERE sent_at IS NULL ORDER BY id LIMIT 50"
    w.plant(WALK, add("outbox", "(id) WHERE sent_at IS NULL"), query)


@recipe
def walk_in_list(w: Workload) -> None:
    state = f"CASE WHEN g < {w.rows - 6000} THEN 'done' WHEN g % 3 = 0 THEN 'retry' ELSE 'new' END"
    w.table("tasks", f"g id, {state} state", "PRIMARY KEY (id)")
    where = "WHERE state IN ('new', 'retry')"
    query = f"SELECT * FROM tasks {where} ORDER BY id LIMIT 10"
    w.plant(WALK, add("tasks", f"(id) {where}"), query)


@recipe
def walk_partitions(w: Workload) -> None:
    w.partitioned("logs", "g id, g / 5000 deploy", "id", 4, "(id)")
    query = "SELECT * FROM logs WHERE deploy = 9 ORDER BY id LIMIT 10"
    w.plant(WALK, add("logs", "(deploy, id)"), query)


@recipe
def walk_range(w: Workload) -> None:
    """No index on both columns gives this order under a range."""
    w.table("events", f"g id, {w.ago()} AS at", "PRIMARY KEY (id)", "(at)")
    w.ask("SELECT * FROM events WHERE at > now() - interval '5 days' ORDER BY id LIMIT 10")


@recipe
def latest_row(w: Workload) -> None:
    w.table("metrics", f"{w.ago()} AS at, random() v", brin("at"))
    latest = ["SELECT * FROM metrics ORDER BY at DESC LIMIT 1", "SELECT max(at) FROM metrics"]
    w.plant(WALK, add("metrics", "(at)"), *latest, calls=5)
    w.ask("SELECT avg(v) FROM metrics WHERE at > now() - interval '1 day'")


# Scattered rows


def tenants(w: Workload, *indexes: str) -> None:
    w.table("o", "g id, g % 200 tenant, g ts", "(tenant)", *indexes)


@recipe
def scattered(w: Workload) -> None:
    """`id` and `ts` tempt a BRIN index that the CLUSTER would ruin."""
    tenants(w)
    query = f"SELECT max(pad) FROM o WHERE tenant = {w.pick(0, 199)}"
    w.plant(CLUSTER, cluster("o", "o_tenant_idx"), query, calls=20)


@recipe
def scattered_exports(w: Workload) -> None:
    """The mean scan of this index is neither a look-up nor an export."""
    w.table("o", "g % 50 tenant, g id", "(tenant, id)")
    export = f"SELECT * FROM o WHERE tenant = {w.pick(0, 49)}"
    w.plant(CLUSTER, cluster("o", "o_tenant_id_idx"), export, calls=3)
    w.ask("SELECT * FROM o WHERE tenant = 7 AND id = 5007", 200)


@recipe
def scattered_text_list(w: Workload) -> None:
    w.table("stock", f"'sku-' || {any_of(500)} sku, g id", "(sku)")
    skus = ", ".join(f"'sku-{it}'" for it in w.random.sample(range(500), 5))
    query = f"SELECT sku, max(id) FROM stock WHERE sku IN ({skus}) GROUP BY sku"
    w.plant(CLUSTER, cluster("stock", "stock_sku_idx"), query)


@recipe
def scattered_nested_loop(w: Workload) -> None:
    w.table("accounts", "g id, g % 250 owner", "PRIMARY KEY (id)", "(owner)", rows=1000)
    w.table("entries", f"1 + {any_of(1000)} account, random() amount", "(account)")
    query = f"""SELECT a.id, sum(amount) FROM accounts a JOIN entries e ON e.account = a.id
                WHERE a.owner = {w.pick(0, 249)} GROUP BY a.id"""
    w.plant(CLUSTER, cluster("entries", "entries_account_idx"), query)


@recipe
def scattered_cte_view(w: Workload) -> None:
    w.table("messages", f"md5({any_of(150)}::text)::uuid room, g id, g % 9 = 0 hidden", "(room)")
    w.setup.append("CREATE VIEW shown AS SELECT * FROM messages WHERE NOT hidden")
    query = f"""WITH mine AS MATERIALIZED (
                    SELECT * FROM shown WHERE room = md5('{w.pick(0, 149)}')::uuid)
                SELECT count(*) FROM mine WHERE id > (SELECT avg(id) FROM mine)"""
    w.plant(CLUSTER, cluster("messages", "messages_room_idx"), query)


@recipe
def scattered_recent(w: Workload) -> None:
    w.table("visits", f"{any_of(100)} site, {w.ago()} AS at", "(site, at)")
    w.plant(
        CLUSTER,
        cluster("visits", "visits_site_at_idx"),
        f"SELECT * FROM visits WHERE site = {w.pick(0, 99)} AND at > now() - interval '14 days'",
        f"SELECT * FROM visits WHERE site = {w.pick(0, 99)} ORDER BY at DESC LIMIT 100",
    )


@recipe
def scattered_expression(w: Workload) -> None:
    w.table("mail", f"'User' || {any_of(200)} || '@Example.org' sender", "(lower(sender))")
    query = f"SELECT * FROM mail WHERE lower(sender) = 'user{w.pick(0, 199)}@example.org'"
    w.plant(CLUSTER, cluster("mail", "mail_lower_idx"), query)


@recipe
def scattered_two_ways(w: Workload) -> None:
    """Either index would gain from a CLUSTER, and only the weights tell which."""
    w.table("sales", f"{any_of(200)} buyer, {any_of(200)} seller", "(buyer)", "(seller)")
    w.ask(f"SELECT * FROM sales WHERE buyer = {w.pick(0, 199)}", 3)
    query = f"SELECT * FROM sales WHERE seller = {w.pick(0, 199)}"
    w.plant(CLUSTER, cluster("sales", "sales_seller_idx"), query, calls=30)


@recipe
def scattered_at_a_price(w: Workload) -> None:
    """The CLUSTER is worth it, and hurts a range under a B-tree and another under BRIN."""
    tenants(w, "(id)", brin("ts"))
    query = f"SELECT * FROM o WHERE tenant = {w.pick(0, 199)}"
    w.plant(CLUSTER, cluster("o", "o_tenant_idx"), query, calls=60)
    w.ask(f"SELECT * FROM o WHERE {w.between('id', 300)}", 2)
    w.ask(f"SELECT * FROM o WHERE {w.between('ts', 300)}", 1)


@recipe
def scattered_not_worth_it(w: Workload) -> None:
    tenants(w, brin("ts"))
    w.ask(f"SELECT * FROM o WHERE tenant = {w.pick(0, 199)}", 5)
    w.ask(f"SELECT max(pad) FROM o WHERE {w.between('ts', 500)}", 30)


@recipe
def scattered_or_brin(w: Workload) -> None:
    """A new BRIN index and a CLUSTER would each help, and the first helps more."""
    tenants(w)
    w.ask(f"SELECT * FROM o WHERE tenant = {w.pick(0, 199)}", 5)
    query = f"SELECT max(pad) FROM o WHERE {w.between('ts', 500)}"
    w.plant(CANDIDATE, add("o", brin("ts")), query)


@recipe
def scattered_partial_index(w: Workload) -> None:
    """CLUSTER refuses a partial index."""
    w.table("o", f"{any_of(200)} tenant, g % 10 > 0 live", "(tenant) WHERE live")
    w.ask(f"SELECT * FROM o WHERE tenant = {w.pick(0, 199)} AND live", 20)


@recipe
def scattered_local_indexes(w: Workload) -> None:
    """The indexes and primary keys were made on the partitions alone."""
    w.partitioned("o", f"g id, {any_of(100)} tenant", "id", 3)
    cure = []
    for part in range(3):
        w.index(f"o_{part}", "PRIMARY KEY (id)", "(tenant)")
        cure += cluster(f"o_{part}", f"o_{part}_tenant_idx")
    w.plant(CLUSTER, cure, f"SELECT * FROM o WHERE tenant = {w.pick(0, 99)}", calls=20)
    w.ask(f"SELECT * FROM o WHERE id = {w.pick(0, w.rows - 1)}", 20)


@recipe
def scattered_inheritance(w: Workload) -> None:
    """Each child is too small to matter alone."""
    w.setup.append("CREATE TABLE o (tenant int, pad text)")
    cure = []
    for child in range(12):
        w.table(f"o_{child}", f"{any_of(50)} tenant", "(tenant)", rows=w.rows // 12)
        w.setup.append(f"ALTER TABLE o_{child} INHERIT o")
        cure += cluster(f"o_{child}", f"o_{child}_tenant_idx")
    w.plant(CLUSTER, cure, f"SELECT * FROM o WHERE tenant = {w.pick(0, 49)}", calls=20)


# BRIN


@recipe
def brin_missing(w: Workload) -> None:
    w.table("kinds", "g - 1 id", "PRIMARY KEY (id)", rows=20)
    w.table("audit", f"{w.ago()} AS at, {any_of(20)} kind")
    w.plant(
        CANDIDATE,
        add("audit", brin("at")),
        """SELECT k.id, count(*) FROM audit a JOIN kinds k ON k.id = a.kind
           WHERE a.at >= now() - interval '1 day' GROUP BY 1""",
        "SELECT * FROM audit WHERE at >= current_date - 9 AND at < current_date - 8",
        calls=5,
    )


@recipe
def brin_missing_parallel(w: Workload) -> None:
    w.settings["max_parallel_workers_per_gather"] = 2
    w.settings["parallel_setup_cost"] = 100
    w.table("t", "g + (200 * random())::int v")
    query = f"SELECT count(*) FROM t WHERE {w.between('v', 600)}"
    w.plant(CANDIDATE, add("t", brin("v")), query, calls=5)


@recipe
def brin_missing_batches(w: Workload) -> None:
    """Sorted batches in no order have no correlation, so the planner may shun a BRIN index."""
    w.table("t", f"g * 40 / {w.rows + 1} * 17 % 40 * {w.rows // 40} + g % {w.rows // 40} v")
    w.ask(f"SELECT count(*) FROM t WHERE {w.between('v', 300)}")


@recipe
def brin_ends_hot_updates(w: Workload) -> None:
    w.table("t", "g id, g updated_at", "PRIMARY KEY (id)", options="WITH (fillfactor = 80)")
    w.hot_update = "UPDATE t SET updated_at = updated_at + 1 WHERE id % 12 = 0"
    w.ask(f"SELECT count(*) FROM t WHERE updated_at > {w.rows - 500}")


@recipe
def brin_unsummarized(w: Workload) -> None:
    w.table("t", "g ts", brin("ts"), rows=w.rows * 2 // 3)
    rest = f"SELECT g, {PAD} FROM generate_series({w.rows * 2 // 3 + 1}, {w.rows}) g"
    w.decay += [f"INSERT INTO t {rest}", "ANALYZE t"]
    cure = ["SELECT brin_summarize_new_values('t_ts_idx')"]
    w.plant("brin_unsummarized", cure, f"SELECT max(pad) FROM t WHERE {w.between('ts', 500)}")


@recipe
def brin_stale(w: Workload) -> None:
    w.table("t", "CASE WHEN g % 100 = 0 THEN -1 ELSE g END ts", brin("ts"))
    w.setup.append("DELETE FROM t WHERE ts = -1")
    query = f"SELECT max(pad) FROM t WHERE {w.between('ts', 500, high=0.4)}"
    w.plant("brin_stale", ["REINDEX INDEX t_ts_idx"], query)


@recipe
def brin_outliers(w: Workload) -> None:
    w.table("t", f"{outliers(w, 200)} ts", brin("ts", 16))
    cure = replace("t", "t_ts_idx", brin("ts int4_minmax_multi_ops"))
    w.plant(SETTINGS, cure, f"SELECT max(pad) FROM t WHERE {w.between('ts', 500, 0.3, 0.7)}")


@recipe
def brin_coarse(w: Workload) -> None:
    w.table("t", f"{w.ago()} AS at", brin("at", 256))
    query = """SELECT * FROM t
               WHERE at BETWEEN now() - interval '200 hours' AND now() - interval '197 hours'"""
    w.plant(SETTINGS, replace("t", "t_at_idx", brin("at")), query)


@recipe
def brin_on_random_values(w: Workload) -> None:
    w.table("t", f"{any_of(w.rows)} v", brin("v"))
    w.ask(f"SELECT max(pad) FROM t WHERE {w.between('v', 50)}")


@recipe
def brin_behind_pruning(w: Workload) -> None:
    """Outliers stay in their partition, so pruning hides that the index does nothing."""
    size = w.rows // 4
    value = f"CASE WHEN random() < 0.01 THEN g / {size} * {size} + {any_of(size)} ELSE g END v"
    w.partitioned("t", value, "v", 4, brin("v", 16))
    cure = replace("t", "t_v_idx", brin("v int4_minmax_multi_ops"))
    w.plant(SETTINGS, cure, f"SELECT * FROM t WHERE v = {size * w.pick(0, 3) + size // 2}")


@recipe
def brin_two_columns(w: Workload) -> None:
    w.table("t", f"g a, {outliers(w, 300)} b", brin("a, b", 16))
    cure = replace("t", "t_a_b_idx", brin("a, b int4_minmax_multi_ops"))
    w.plant(SETTINGS, cure, f"SELECT max(pad) FROM t WHERE {w.between('b', 500, 0.3, 0.7)}")
    w.ask(f"SELECT max(pad) FROM t WHERE {w.between('a', 500)}")


@recipe
def brin_collation(w: Workload) -> None:
    w.table("t", "to_char(g, 'FM000000') s", brin('s COLLATE "C"', 256))
    start = w.pick(10_000, 30_000)
    query = f"""SELECT * FROM t WHERE s COLLATE "C" BETWEEN '0{start}' AND '0{start + 200}'"""
    w.plant(SETTINGS, replace("t", "t_s_idx", brin('s COLLATE "C"')), query)


@recipe
def brin_citext(w: Workload) -> None:
    """No BRIN operator class has the operators of citext."""
    w.extension = "citext"
    w.table("t", "to_char(g, 'FM000000')::citext s")
    w.ask("SELECT * FROM t WHERE s BETWEEN '020000' AND '020200'", 5)


@recipe
def brin_generated_column(w: Workload) -> None:
    """A virtual column takes no index. Before PostgreSQL 18 this one is stored."""
    w.table("t", "g id")
    w.setup.append("ALTER TABLE t ADD twice int GENERATED ALWAYS AS (2 * id) VIRTUAL")
    w.ask(f"SELECT * FROM t WHERE {w.between('twice', 500)}", 5)


@recipe
def brin_without_statistics(w: Workload) -> None:
    w.table("t", "g ts", brin("ts"))
    w.decay.append("ALTER TABLE t ALTER ts TYPE int8")
    query = f"SELECT max(pad) FROM t WHERE {w.between('ts', 500)}"
    w.plant("planner_overprices", ["ANALYZE t"], query)


# Nothing to advise


@recipe
def healthy_look_ups(w: Workload) -> None:
    w.table("users", "g id, md5(g::text) token", "PRIMARY KEY (id)", "(token)")
    w.ask(f"SELECT * FROM users WHERE id = {w.pick(1, w.rows)}", 100)
    w.ask(f"SELECT * FROM users WHERE token = md5('{w.pick(1, w.rows)}')", 100)
    w.ask("SELECT * FROM users ORDER BY id DESC LIMIT 20")
    w.ask("SELECT min(id), max(id) FROM users")


@recipe
def healthy_index_only(w: Workload) -> None:
    tenants(w)
    w.ask(f"SELECT count(*) FROM o WHERE tenant = {w.pick(0, 199)}", 20)


@recipe
def healthy_tenants(w: Workload) -> None:
    w.table("o", "g / 400 tenant, g % 400 id", "PRIMARY KEY (tenant, id)")
    w.ask(f"SELECT * FROM o WHERE tenant = {w.pick(1, 99)}", 20)
    w.ask(f"SELECT * FROM o WHERE tenant = {w.pick(1, 99)} ORDER BY id DESC LIMIT 20", 20)


@recipe
def healthy_brin(w: Workload) -> None:
    w.table("t", f"{w.ago()} AS at, random() v", brin("at", 8))
    w.ask("SELECT avg(v) FROM t WHERE at > now() - interval '3 days'")
    w.ask("SELECT avg(v) FROM t WHERE at >= current_date - 14 AND at < current_date - 7")


@recipe
def healthy_small_brin(w: Workload) -> None:
    """The whole table is one range, and the query wants most of it."""
    w.table("t", "g ts", brin("ts", 256), rows=10_000)
    w.ask("SELECT max(pad) FROM t WHERE ts > 500")


@recipe
def healthy_reports(w: Workload) -> None:
    w.table("sales", f"g id, {any_of(10)} region, random() amount")
    w.ask("SELECT region, sum(amount) FROM sales GROUP BY 1", 3)
    w.ask("SELECT count(*) FROM sales WHERE amount > 0.5", 3)
    w.ask("SELECT * FROM sales WHERE region = 3 LIMIT 10")


@recipe
def healthy_partitions(w: Workload) -> None:
    w.partitioned("t", "g ts, random() v", "ts", 12, "(ts)")
    w.ask(f"SELECT avg(v) FROM t WHERE ts >= {w.rows // 12} AND ts < {w.rows // 6}")
    w.ask(f"SELECT * FROM t WHERE {w.between('ts', 200)}")
    w.ask("SELECT * FROM t ORDER BY ts DESC LIMIT 1")


@recipe
def healthy_queue(w: Workload) -> None:
    w.table("jobs", f"g id, g > {w.rows - 5000} pending", "PRIMARY KEY (id)", "(id) WHERE pending")
    w.ask("SELECT * FROM jobs WHERE pending ORDER BY id LIMIT 10", 50)
    w.ask("SELECT * FROM jobs WHERE NOT pending ORDER BY id LIMIT 10")


@recipe
def healthy_catalog(w: Workload) -> None:
    """The catalogs take no DDL, however they are read."""
    w.table("t", "g id", "PRIMARY KEY (id)", rows=100)
    w.ask("SELECT * FROM t WHERE id = 7")
    w.ask("SELECT proname FROM pg_proc WHERE oid::int8 BETWEEN 2000 AND 2050")
    w.ask("SELECT prosrc FROM pg_proc WHERE proname BETWEEN 'a' AND 'c'")
