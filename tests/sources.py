"""Random shapes of FROM, each with the rows that it has to give, worked out in Python."""

import collections
import dataclasses
import itertools

COLUMNS = ["id", "g", "k", "v", "s"]
Row = collections.namedtuple("Row", COLUMNS)

# Each table with storage, and its ids. The partitions grow, so that their order by cost, which is
# that of a Parallel Append, is not their own.
HEAPS = {
    "plain": (0, 150),
    "collated": (0, 90),
    "indexed": (0, 120),
    "p1": (0, 30),
    "p21": (30, 130),
    "p22": (130, 190),
    "mother": (0, 20),
    "child": (20, 110),
}
FAMILIES = {"parted": ["p1", "p21", "p22"], "p2": ["p21", "p22"], "mother": ["mother", "child"]}

CONDITIONS = [
    ("id % 3 > 0", lambda row: row.id % 3 > 0),
    ("id >= 25", lambda row: row.id >= 25),
    ("id < 140", lambda row: row.id < 140),
    ("k = 1", lambda row: row.k == 1),
    ("k < 3 AND v > 5", lambda row: row.k < 3 and row.v > 5),
    ("v + floor(random()) < 80", lambda row: row.v < 80),
    ("v > (SELECT 9)", lambda row: row.v > 9),
    ("id NOT IN (SELECT 7 * id FROM lookup)", lambda row: row.id % 7 > 0),
    ("(SELECT v % 4) > 0", lambda row: row.v % 4 > 0),
]

# Each is the same on every run, though the planner takes some to be volatile.
EXTRAS = ["floor(random())::int", "length(s)", "'constant'::text", "(clock_timestamp() IS NULL)"]


def create_tables(db):
    """Returns the rows of each table, in physical order."""
    db.run("""CREATE TABLE plain (id int NOT NULL, g int, k int, v int, s text);
              CREATE TABLE collated (id int, g int, k int, v int, s text COLLATE "en-x-icu");
              CREATE TABLE indexed (LIKE plain);
              CREATE UNIQUE INDEX ON indexed (id); CREATE INDEX ON indexed (k);
              CREATE TABLE parted (LIKE plain) PARTITION BY RANGE (id);
              CREATE TABLE p2 PARTITION OF parted FOR VALUES FROM (30) TO (MAXVALUE)
                  PARTITION BY RANGE (id);
              CREATE TABLE p22 PARTITION OF p2 FOR VALUES FROM (130) TO (MAXVALUE);
              CREATE TABLE p21 (s text, v int, gone int, k int, g int, id int NOT NULL);
              ALTER TABLE p21 DROP gone;
              ALTER TABLE p2 ATTACH PARTITION p21 FOR VALUES FROM (30) TO (130);
              CREATE TABLE p1 PARTITION OF parted FOR VALUES FROM (0) TO (30);
              CREATE TABLE mother (LIKE plain); CREATE TABLE child (more int) INHERITS (mother);
              CREATE TABLE lookup (id int PRIMARY KEY);
              INSERT INTO lookup SELECT generate_series(0, 99)""")
    for heap, (low, high) in HEAPS.items():
        # Pages that are mostly empty are many, and have room for HOT updates.
        db.run(f"""ALTER TABLE {heap} SET (fillfactor = 10);
                   INSERT INTO {heap} (id, g, k, v, s)
                   SELECT id, 2 * random(), 4 * random(), 99 * random(),
                          (ARRAY['a', 'B', 'c'])[1 + id % 3] || (3 * random())::int
                   FROM generate_series({low}, {high - 1}) id ORDER BY id + 20 * random()""")
        db.run(f"UPDATE ONLY {heap} SET v = (v + 50) % 100 WHERE id % 5 = 0")
    db.run("ANALYZE")
    select = f"SELECT {', '.join(COLUMNS)} FROM ONLY {{}} ORDER BY ctid"
    return {heap: list(itertools.starmap(Row, db.rows(select.format(heap)))) for heap in HEAPS}


@dataclasses.dataclass
class Source:
    """An item of FROM, without its alias, that has at least the COLUMNS."""

    sql: str
    rows: list[Row]
    # Whether the serial plan has to give the rows in that order.
    is_ordered: bool = True
    is_collated: bool = False

    def but(self, **changes):
        return dataclasses.replace(self, **changes)

    def text_key(self, text):
        return text.lower() if self.is_collated else text


class Generator:
    """Makes the source of one query."""

    def __init__(self, rng, heaps):
        self.rng, self.heaps = rng, heaps
        self.names = (f"n{number}" for number in itertools.count())
        # What has to come before the query, and at its start.
        self.views, self.ctes = {}, []
        self.shapes = set()

    def source(self, depth):
        shapes = [self.subquery, self.cte, self.view, self.union_all, self.join, self.limit]
        shape = self.rng.choice([*shapes, self.ordered, self.grouped, self.subquery])
        if depth == 0:
            shape = self.table
        self.shapes.add(shape.__name__)
        return shape(lambda: self.source(self.rng.randrange(depth)))

    def where(self, source):
        """A WHERE clause or nothing, and the source with the rows that pass."""
        if self.rng.random() < 0.5:
            return "", source
        condition, passes = self.rng.choice(CONDITIONS)
        return f" WHERE {condition}", source.but(rows=list(filter(passes, source.rows)))

    def select(self, source, columns=None):
        """A SELECT of the source. Unless they are given, its columns are shuffled among others."""
        if columns is None:
            extras = self.rng.sample(EXTRAS, self.rng.choice([0, 0, 1, 2]))
            columns = COLUMNS + [f"{extra} AS {next(self.names)}" for extra in extras]
            self.rng.shuffle(columns)
        where, source = self.where(source)
        return source.but(sql=f"SELECT {', '.join(columns)} FROM {source.sql} t{where}")

    def table(self, _):
        name = self.rng.choice(["plain", "collated", "indexed", "parted", *FAMILIES])
        rows = [row for heap in FAMILIES.get(name, [name]) for row in self.heaps[heap]]
        return Source(name, rows, is_ordered=name != "indexed", is_collated=name == "collated")

    def subquery(self, inner):
        source = self.select(inner())
        return source.but(sql=f"({source.sql}{self.rng.choice(['', '', ' OFFSET 0'])})")

    def cte(self, inner):
        source, name = self.select(inner()), next(self.names)
        definition = f"{name} AS {self.rng.choice(['', 'MATERIALIZED'])} ({source.sql})"
        source = source.but(sql=name)
        if self.rng.random() < 0.25:
            source = self.union_all(lambda: source)
        if self.rng.random() < 0.5:
            return source.but(sql=f"(WITH {definition} SELECT * FROM {source.sql} t)")
        self.ctes.append(definition)
        return source

    def view(self, inner):
        outer_ctes, self.ctes = self.ctes, []
        source, name = self.select(inner()), next(self.names)
        options = self.rng.choice(["", "WITH (security_barrier)", "WITH (security_barrier)"])
        self.views[name] = f"CREATE VIEW {name} {options} AS {self.with_clause()}{source.sql}"
        self.ctes = outer_ctes
        return source.but(sql=name)

    def union_all(self, inner):
        columns = COLUMNS + [f"{it} AS extra" for it in self.rng.choice([[], [], EXTRAS[:1]])]
        self.rng.shuffle(columns)
        left, right = self.select(inner(), columns), self.select(inner(), columns)
        return Source(
            f"({left.sql} UNION ALL {right.sql})",
            left.rows + right.rows,
            is_ordered=left.is_ordered and right.is_ordered,
            is_collated=left.is_collated or right.is_collated,
        )

    def join(self, inner):
        left = inner()
        right = self.rng.choice([inner, lambda: None])()
        matches = collections.Counter([row.id for row in right.rows] if right else range(100))
        other = f"(SELECT id AS other FROM {right.sql if right else 'lookup'} t) o"
        clause, copies = self.rng.choice(
            [
                (f"JOIN {other} ON other = id", lambda count: count),
                (f"LEFT JOIN {other} ON other = id", lambda count: max(count, 1)),
                (f"WHERE EXISTS (SELECT FROM {other} WHERE other = id)", lambda n: min(n, 1)),
            ]
        )
        rows = [row for row in left.rows for _ in range(copies(matches[row.id]))]
        sql = f"(SELECT {', '.join(COLUMNS)} FROM {left.sql} t {clause})"
        return left.but(sql=sql, rows=rows, is_ordered=False)

    def limit(self, inner):
        source = inner()
        if not source.is_ordered:
            source = self.ordered(lambda: source)
        source = self.select(source)
        offset, count = self.rng.choice([0, 0, 11]), self.rng.choice([40, 150, 1000])
        sql = f"({source.sql} LIMIT {count} OFFSET {offset})"
        return source.but(sql=sql, rows=source.rows[offset:][:count])

    def ordered(self, inner):
        source = self.select(inner())
        rows = sorted(source.rows, key=lambda row: (-row.k, row.id, row.g, row.v, row.s))
        sql = f'({source.sql} ORDER BY k DESC, id, g, v, s COLLATE "C")'
        return source.but(sql=sql, rows=rows, is_ordered=True)

    def grouped(self, inner):
        keys = self.rng.choice([["id"], ["g", "id"], ["g", "k"]])
        columns = [name if name in keys else f"min({name}) AS {name}" for name in COLUMNS]
        source = self.select(inner(), columns)
        groups = collections.defaultdict(list)
        for row in source.rows:
            groups[tuple(getattr(row, key) for key in keys)].append(row)
        rows = []
        for group in groups.values():
            *numbers, texts = zip(*group, strict=True)
            rows.append(Row(*map(min, numbers), min(texts, key=source.text_key)))
        sql = f"({source.sql} GROUP BY {', '.join(keys)})"
        return source.but(sql=sql, rows=rows, is_ordered=False)

    def with_clause(self, *more):
        ctes = [*self.ctes, *more]
        return f"WITH {', '.join(ctes)} " if ctes else ""
