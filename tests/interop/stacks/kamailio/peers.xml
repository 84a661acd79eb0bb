<?xml version="1.0" encoding="UTF-8"?>
<DiameterPeer FQDN="{host}" Realm="{realm}" Vendor_Id="10415" Product_Name="Kamailio" AcceptUnknownPeers="0"
    DropUnknownOnDisconnect="1" Tc="3" Workers="1" QueueLength="32" ConnectTimeout="5" TransactionTimeout="20"
    SessionsHashSize="128" DefaultAuthSessionTimeout="60" MaxAuthSessionTimeout="300">
  <Peer FQDN="{relay}" Realm="{realm}" port="{port}"/>
  <Auth id="16777216" vendor="10415"/>
  <SupportedVendor vendor="10415"/>
  <DefaultRoute FQDN="{relay}" metric="10"/>
</DiameterPeer>
