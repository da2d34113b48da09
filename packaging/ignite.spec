# scripts/package has laid the files out already, and they are to stay as they are.
%global __os_install_post %{nil}
%global _build_id_links none
%global debug_package %{nil}

Name: ignite
Version: %{ignite_version}
Release: 1
Summary: Swarm of equal nodes that runs OCI images as microVMs
License: Apache-2.0 AND GPL-2.0-only
ExclusiveArch: x86_64
Requires: e2fsprogs, nftables
Requires(post): systemd
Recommends: ca-certificates, /usr/bin/qemu-system-x86_64

%description
Ignite is driven like Docker Swarm. Every workload gets a kernel of its own,
and a running VM can move to another node with its memory and disk.

This package has the node, the client and the guest kernel.

%install
cp -a %{staged}/. %{buildroot}

%post
systemd-sysusers ignite.conf
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload
    # A restart keeps the node's VMs.
    systemctl try-restart ignite.service || :
fi

%preun
if [ "$1" = 0 ]; then
    systemctl disable ignite.service || :
    [ ! -d /run/systemd/system ] || systemctl stop ignite.service ignite-files.socket || :
fi

%postun
[ ! -d /run/systemd/system ] || systemctl daemon-reload || :

%files
%dir /etc/ignite
%config(noreplace) /etc/ignite/ignite.toml
/usr/bin/ign*
/usr/lib/ignite
/usr/lib/NetworkManager/conf.d/70-ignite.conf
/usr/lib/systemd/network/70-ignite.*
/usr/lib/systemd/system/ignite.service
/usr/lib/systemd/system/ignite-files.socket
/usr/lib/systemd/system/ignite-files@.service
/usr/lib/sysusers.d/ignite.conf
/usr/share/bash-completion/completions/ign*
/usr/share/fish/vendor_completions.d/ign*
/usr/share/zsh/site-functions/_ign*
%doc /usr/share/doc/ignite
%doc /usr/share/man/man1/ign*
