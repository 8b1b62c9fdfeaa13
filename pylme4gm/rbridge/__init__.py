"""The only importer of rpy2. R starts on first use; arrays go in and arrays come out."""

from pylme4gm.rbridge.session import call, call_with_warnings, forget, r_folder, start_for_this_process, warm_up

__all__ = ["call", "call_with_warnings", "forget", "r_folder", "start_for_this_process", "warm_up"]
