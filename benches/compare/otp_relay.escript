#!/usr/bin/env escript
%%! +S 1 +sbwt none +sbwtdcpu none +sbwtdio none
%% otp_relay.escript HOST REALM PORT SERVER:PORT...
%% A relay that decodes no more than it must. The flags above keep busy-waiting out of its CPU time.
-module(otp_relay).
-mode(compile).
-export([peer_up/4, peer_down/4, pick_peer/5, prepare_request/4, prepare_retransmit/4,
         handle_answer/5, handle_error/5, handle_request/4]).

main([Host, Realm, Port | Arguments]) ->
    Servers = [string:split(Argument, ":") || Argument <- Arguments],
    Filter = {any, [{host, list_to_binary(Server)} || [Server, _] <- Servers]},
    ok = diameter:start(),
    ok = diameter:start_service(relay, [
        {'Origin-Host', Host}, {'Origin-Realm', Realm}, {'Vendor-Id', 0}, {'Product-Name', "OTP"},
        {'Auth-Application-Id', [16#ffffffff]},
        {decode_format, none}, {string_decode, false}, {strict_mbit, false}, {traffic_counters, false},
        {spawn_opt, [{min_heap_size, 1598}]},
        {application, [{dictionary, diameter_gen_relay}, {module, [?MODULE, Filter]}]}]),
    [add(connect, [{raddr, {127, 0, 0, 1}}, {rport, list_to_integer(Remote)}]) || [_, Remote] <- Servers],
    add(listen, [{port, list_to_integer(Port)}, {reuseaddr, true}]),
    timer:sleep(infinity).

add(Role, Options) ->
    Socket = Options ++ [{ip, {127, 0, 0, 1}}, {nodelay, true}, {buffer, 65536}],
    {ok, _} = diameter:add_transport(relay, {Role, [{transport_config, Socket}]}).

handle_request(_Packet, _Service, _Peer, Filter) -> {relay, [{filter, Filter}]}.
pick_peer(Peers, _Remote, _Service, _State, _) -> {ok, lists:nth(rand:uniform(length(Peers)), Peers)}.
prepare_request(Packet, _Service, _Peer, _) -> {send, Packet}.
prepare_retransmit(Packet, _Service, _Peer, _) -> {send, Packet}.
handle_answer(Packet, _Request, _Service, _Peer, _) -> Packet.
handle_error(Reason, _Request, _Service, _Peer, _) -> {error, Reason}.
peer_up(_Service, _Peer, State, _) -> State.
peer_down(_Service, _Peer, State, _) -> State.
