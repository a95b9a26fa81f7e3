#!/usr/bin/env bash
# Builds a tarball and, where dpkg is, a .deb for the chosen server, in target/package.
# shellcheck source=scripts/common.sh
. "$(dirname "$0")/common.sh"

scripts/build.sh
scripts/setup.sh package
choose_postgres
umask 022
version=$(sed -n "s/^default_version = '\(.*\)'/\1/p" inversions.control)
name=postgresql-$PG_MAJOR-inversions
out=$PWD/target/package
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p "$out"

# The tarball unpacks anywhere, and installs into whichever server pg_config names.
tarball=inversions-$version-pg$PG_MAJOR-$(uname -m)
mkdir "$work/$tarball"
cp "$LIBRARY" inversions.control sql/inversions--*.sql LICENSE README.md CHANGELOG.md "$work/$tarball"
sed "s/@MAJOR@/$PG_MAJOR/" scripts/tarball-install.sh >"$work/$tarball/install.sh"
chmod 755 "$work/$tarball/install.sh"
tar -czf "$out/$tarball.tar.gz" --owner=0 --group=0 -C "$work" "$tarball"
echo "$out/$tarball.tar.gz"

has dpkg-deb || exit 0
tree=$work/tree
lib=$tree/usr/lib/postgresql/$PG_MAJOR/lib
install -D -m 644 -t "$lib" "$LIBRARY"
install -D -m 644 -t "$tree/usr/share/postgresql/$PG_MAJOR/extension" inversions.control sql/inversions--*.sql
install -D -m 644 LICENSE "$tree/usr/share/doc/$name/copyright"
gzip -9n <CHANGELOG.md >"$tree/usr/share/doc/$name/changelog.gz"
# dpkg-shlibdeps wants a source package around it, and warns of the server's own symbols.
mkdir "$work/debian" "$tree/DEBIAN"
touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps --warnings=0 -O "$lib/inversions.so")
architecture=$(dpkg --print-architecture)
cat >"$tree/DEBIAN/control" <<END
Package: $name
Version: $version
Architecture: $architecture
Maintainer: The inversions maintainers
Section: database
Priority: optional
Installed-Size: $(du -sk "$tree/usr" | cut -f1)
Depends: postgresql-$PG_MAJOR, ${libraries#shlibs:Depends=}
Description: count inversions inside PostgreSQL
 Exact and approximate inversion counts, Kendall's rank correlation, and
 diagnostics of a table's physical order.
END
deb=$out/${name}_${version}_$architecture.deb
dpkg-deb --root-owner-group --build "$tree" "$deb" >/dev/null
echo "$deb"
