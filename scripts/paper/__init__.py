"""The results of Luo, Demirhan and Alkhateeb, "ISAC with Backscattering RFID Tags"."""
