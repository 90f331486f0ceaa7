#!/usr/bin/env bash
# Builds a Debian package, and prints its path.
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

{
    need dpkg-dev:dpkg-shlibdeps
    build
} >&2
make_scratch
umask 022
root=$scratch/debian/sixfs
version=$(sixfs --version | cut -d' ' -f2)
architecture=$(dpkg --print-architecture)

install -D -s -t "$root/usr/bin" "$target"/release/{sixfs,mkfs-sixfs}
# mount(8) looks for its helpers in /sbin only.
mkdir "$root/sbin" "$root/DEBIAN"
ln -s /usr/bin/mkfs-sixfs "$root/sbin/mkfs.sixfs"
for helper in {mount,umount,fsck}.{,fuse.}sixfs; do
    ln -s /usr/bin/sixfs "$root/sbin/$helper"
done
sixfs manual "$root/usr/share"
gzip -9n "$root"/usr/share/man/*/*
install -D -m 644 -t "$root/usr/share/doc/sixfs" README.md
install -D -m 644 -t "$root/usr/share/doc/sixfs/docs" docs/*
cat docs/LICENSE-MIT docs/LICENSE-APACHE >"$root/usr/share/doc/sixfs/copyright"

# file(1) reads additions from /etc/magic alone. The trigger covers its being installed later.
echo "interest-noawait /usr/bin/file" >"$root/DEBIAN/triggers"
cat >"$root/DEBIAN/prerm" <<'EOF'
#!/bin/sh -e
[ -f /etc/magic ] || exit 0
sed -i '/^# begin sixfs$/,/^# end sixfs$/d' /etc/magic
EOF
cat "$root/DEBIAN/prerm" - >"$root/DEBIAN/postinst" <<'EOF'
[ -z "$(tail -c 1 /etc/magic)" ] || echo >>/etc/magic
{ echo '# begin sixfs' && cat /usr/share/sixfs/magic && echo '# end sixfs'; } >>/etc/magic
EOF
chmod 755 "$root"/DEBIAN/{prerm,postinst}

touch "$scratch/debian/control"
libraries=$(cd "$scratch" && dpkg-shlibdeps -O "$root"/usr/bin/*)
cat >"$root/DEBIAN/control" <<EOF
Package: sixfs
Version: $version
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-The sixfs authors} <${DEBEMAIL:-root@localhost}>
Installed-Size: $(du -sk "$root" | cut -f1)
Depends: fuse3, ${libraries#*=}
Section: otherosfs
Priority: optional
Description: journalled filesystem in one file, mounted through FUSE
 A V6-style filesystem on a classic UNIX buffer cache, with tools to make,
 check, grow, read and watch it. It needs no root.
EOF
package=$target/sixfs_${version}_$architecture.deb
dpkg-deb --root-owner-group -Zgzip --build "$root" "$package" >&2
echo "$package"
