{"services":[{"name":"\ud83d\ude00\/","port":[80.0,"443"],"address":"192.0.2.1","backends":[]}],"mtu":null}
