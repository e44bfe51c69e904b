package node

import (
	"slices"
	"time"

	"github.com/mspw/mspw/cluster"
)

const keyFileInterval = time.Second

// keyFile is what the cluster's key file held when it was last read.
type keyFile struct {
	read    time.Time
	secrets []cluster.Secret
	fault   string
}

// followKeyFile lets the operator change the secret without a restart. A file that cannot be used changes nothing.
func (n *node) followKeyFile(f *keyFile) {
	if n.ClusterKeyFile == "" || time.Since(f.read) < keyFileInterval {
		return
	}
	f.read = time.Now()
	secrets, err := cluster.ReadSecretsFile(n.ClusterKeyFile)
	if err == nil && !slices.Equal(secrets, f.secrets) {
		err = n.cluster.SetSecrets(secrets)
	}
	if err != nil {
		if f.fault != err.Error() {
			n.Log.Error("the cluster's secret stays as it was", "error", err)
		}
		f.fault = err.Error()
		return
	}
	if f.secrets != nil && !slices.Equal(secrets, f.secrets) {
		n.Log.Info("the cluster key file has changed", "secrets", len(secrets))
	}
	f.secrets = secrets
	f.fault = ""
}
